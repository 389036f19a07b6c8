//! Plans an INSERT of an input's rows into a sharded table.

use super::Router;
use super::describe::{restore_type, shapes_of};
use crate::error::{Code, Result};
use crate::routing::plan::{Combine, Distribute, Rivals, Target};
use crate::routing::planner::writes::inserted_columns;
use crate::routing::statement::{Routed, Shares, Stop};
use crate::shards::{Column, INPUT_MARK, Input, Query, slot};
use crate::value::ColumnType;

/// Plans the search for rows that are equal in these columns, which are at these positions among the new rows' values.
async fn rivals(routed: &Routed<'_>, stops: &[Stop], index: &[String], positions: Vec<usize>) -> Result<Rivals> {
    let (mut searches, number) = (Vec::new(), slot(index.len()));
    let query = |sql: String, input: &std::sync::Arc<Input>| {
        let inputs = vec![(0, input.clone()); sql.matches(INPUT_MARK).count()];
        Query { sql, inputs, read_as: Some(Vec::new()), ..Query::default() }
    };
    for stop in stops {
        let (engine, table) = (stop.shard.engine, &stop.tables[0]);
        let name = routed.tables[0].name_on(&stop.id, &routed.statement.relations[0].name).quoted(engine);
        let own = Vec::from_iter(index.iter().filter_map(|name| table.column(name)));
        let list = Vec::from_iter(own.iter().map(|column| engine.quote(&column.spelling)));
        let probe = Query {
            sql: format!("SELECT {}, 0 FROM {name}", list.join(", ")),
            tables: vec![table.clone()],
            ..Query::default()
        };
        let mut shapes = shapes_of(stop, &probe, index.len() + 1).await?;
        shapes.iter_mut().zip(&own).for_each(|(shape, column)| restore_type(shape, column, false));
        let columns = (0..=index.len()).map(|at| Column::new(&slot(at), ColumnType::Other, "")).collect();
        let input = Input::new("shardwright_new_rows".into(), columns, shapes, engine);
        let equalities =
            Vec::from_iter(list.iter().enumerate().map(|(at, column)| format!("t.{column} = n.{}", slot(at))));
        let sql = format!("SELECT n.{number} FROM {INPUT_MARK} AS n JOIN {name} AS t ON {}", equalities.join(" AND "));
        searches.push((input.clone(), query(sql, &input)));
    }
    let equalities = Vec::from_iter((0..index.len()).map(|at| format!("a.{0} = b.{0}", slot(at)))).join(" AND ");
    let sql = format!(
        "SELECT b.{number}, min(a.{number}) FROM {INPUT_MARK} AS a JOIN {INPUT_MARK} AS b ON {equalities} GROUP BY 1"
    );
    Ok(Rivals { positions, twins: query(sql, &searches[0].0), searches })
}

impl Router {
    pub(super) async fn plan_distribution(
        &self,
        routed: &Routed<'_>,
        stops: &[Stop],
        input: usize,
    ) -> Result<(Vec<Target>, Combine)> {
        let (statement, placed) = (routed.statement, &routed.tables[0]);
        let (Some(insert), Some(source), Some(write)) =
            (&statement.insert, routed.input(input), &statement.outline.queries[0].write)
        else {
            return Err(Code::Internal.error("the statement is no INSERT of an input"));
        };
        let names = |stop: &Stop| {
            let columns = inserted_columns(insert, &stop.tables[0])?.into_iter().take(source.shapes.len());
            Result::<_>::Ok(Vec::from_iter(columns.map(|column| column.name.clone())))
        };
        let (columns, receiver) = (names(&stops[0])?, self.receiver_of(routed, stops[0].tables[0].clone()));
        if stops.iter().any(|stop| names(stop).as_ref() != Ok(&columns)) {
            return Err(Code::Unsupported.error("the shards order this table's columns differently; list the columns"));
        }
        receiver.check_columns(&columns)?;
        let mut all = Vec::new();
        for index in receiver.table.unique.iter().filter(|index| placed.may_split_rivals(index)) {
            // A column that is left to its default is most likely a counter, and then no row has a rival.
            if let Some(positions) = index.iter().map(|name| columns.iter().position(|column| column == name)).collect()
            {
                all.push(rivals(routed, stops, index, positions).await?);
            }
        }
        let (targets, _) = routed.whole_on_each(stops, &Shares::whole(stops.iter().map(|stop| stop.id.clone())))?;
        let in_runs = insert.may_skip && !write.returning.is_empty();
        Ok((
            targets,
            Combine::Distribute(Box::new(Distribute {
                receiver,
                source: source.clone(),
                columns,
                in_runs,
                rivals: all,
            })),
        ))
    }
}
