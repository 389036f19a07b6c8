//! Plans an INSERT of an input's rows into a sharded table.

use super::Router;
use super::describe::{restore_type, shapes_of};
use crate::error::{Code, Result};
use crate::routing::plan::{Combine, Distribute, Rivals, Target};
use crate::routing::planner::writes::inserted_columns;
use crate::routing::statement::{Routed, Shares, Stop};
use crate::shards::{Column, INPUT_MARK, Input, Query, slot};
use crate::sql::{Insert, Upsert};
use crate::value::ColumnType;
use std::sync::Arc;

/// Plans the search for rows that are equal in these columns, which are at these positions among the new rows' values.
async fn rivals(routed: &Routed<'_>, stops: &[Stop], index: &[String], positions: Vec<usize>) -> Result<Rivals> {
    let (mut searches, number) = (Vec::new(), slot(index.len()));
    let query = |sql: String, input: &Arc<Input>| {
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
    Ok(Rivals { is_claimed: routed.follows_claims(index), positions, twins: query(sql, &searches[0].0), searches })
}

/// Gives INSERTs that take these further columns too, and the input that they read in the place of `source`.
async fn widened(
    routed: &Routed<'_>,
    stops: &[Stop],
    (insert, source): (&Insert, &Input),
    further: &[String],
) -> Result<(Vec<Target>, Arc<Input>)> {
    let (statement, mut targets) = (routed.statement, Vec::new());
    let find = |stop: &'_ Stop| {
        let missing =
            |name| Code::Unsupported.error(format!("the shards' columns differ: `{name}` is missing")).on(&stop.id);
        further
            .iter()
            .map(|name| stop.tables[0].column(name).cloned().ok_or_else(|| missing(name)))
            .collect::<Result<Vec<_>>>()
    };
    let stop = stops.iter().find(|stop| stop.shard.engine == source.engine).unwrap_or(&stops[0]);
    let (own, name) =
        (find(stop)?, routed.tables[0].name_on(&stop.id, &statement.relations[0].name).quoted(stop.shard.engine));
    let list = Vec::from_iter(own.iter().map(|column| stop.shard.engine.quote(&column.spelling))).join(", ");
    let probe =
        Query { sql: format!("SELECT {list} FROM {name}"), tables: vec![stop.tables[0].clone()], ..Query::default() };
    let mut shapes = shapes_of(stop, &probe, own.len()).await?;
    shapes.iter_mut().zip(&own).for_each(|(shape, column)| restore_type(shape, column, false));
    let slots = (source.shapes.len()..).zip(&own).map(|(at, column)| Column::new(&slot(at), column.column_type, ""));
    let columns = source.table.columns.iter().cloned().chain(slots).collect();
    let sink = Input::new(
        format!("{}_whole", source.table.name),
        columns,
        [&source.shapes[..], &shapes].concat(),
        source.engine,
    );
    let rows = statement.outline.queries[0].write.as_ref().and_then(|write| write.rows);
    let end = rows.map_or(statement.body.end, |rows| statement.outline.queries[rows].tokens.end);
    for stop in stops {
        let head = routed.head_with(insert, stop, source.shapes.len(), &Vec::from_iter(&find(stop)?))?;
        let pieces = head
            .text(" SELECT * FROM ")
            .input(&sink)
            .text(" AS shardwright_whole WHERE 1 = 1")
            .tokens(&(end..statement.body.end));
        targets.push(stop.target(routed.bind(stop, &pieces)?));
    }
    Ok((targets, sink))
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
        let (given, columns) = (columns.len(), receiver.with_supplied(&columns));
        let mut all = Vec::new();
        if routed.overrides("user") && receiver.table.columns.iter().any(|column| column.counter.is_some()) {
            return Err(
                Code::Unsupported.error("OVERRIDING USER VALUE cannot take a query's rows; leave the column out")
            );
        }
        // The last index that finds a rival decides. As in MySQL, a row meets its primary key before a claimed value.
        let (mut indexes, others): (Vec<_>, Vec<_>) =
            receiver.table.unique.iter().partition(|index| routed.follows_claims(index));
        let has_any_arbiter = !indexes.is_empty() && matches!(insert.upsert, Some(Upsert::Any));
        let follows_claims = !indexes.is_empty();
        indexes.extend(others.into_iter().filter(|index| has_any_arbiter || placed.may_split_rivals(index)));
        for index in indexes {
            // A column that is left to its default is most likely a counter, and then no row has a rival.
            if let Some(positions) =
                index.iter().map(|name| columns[..given].iter().position(|column| column == name)).collect()
            {
                all.push(rivals(routed, stops, index, positions).await?);
            }
        }
        let (targets, sink) = match &columns[given..] {
            [] => (
                routed.whole_on_each(stops, &Shares::whole(stops.iter().map(|stop| stop.id.clone())))?.0,
                source.clone(),
            ),
            further => widened(routed, stops, (insert, source), further).await?,
        };
        let in_runs = insert.may_skip && !write.returning.is_empty();
        Ok((
            targets,
            Combine::Distribute(Box::new(Distribute {
                follows_ddl: crate::shards::is_lending(),
                receiver,
                source: source.clone(),
                sink,
                columns: columns[..given].into(),
                in_runs,
                follows_claims,
                rivals: all,
            })),
        ))
    }
}
