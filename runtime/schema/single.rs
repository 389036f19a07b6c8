//! Runs one statement of a schema file on each of its shards by itself.

use super::Run;
use super::ddl::{Ddl, Subject};
use super::journal::{Action, Applied, Change, Journal};
use super::messages::{Progress, ShardReport, StatementReport};
use super::places::Place;
use crate::error::{Code, Error, Result};
use crate::ids::Digest;
use crate::sql::TableName;
use futures_util::future::join_all;
use tokio::time::timeout_at;

/// PostgreSQL has these codes for a second primary key, a second identity, and a partition that is attached already.
const SECOND_TIME: [&[u8; 5]; 3] = [b"42P16", b"55000", b"42809"];

impl Run<'_> {
    /// Says whether a statement has failed only because its table has not been made on a shard that it is yet to get.
    pub(super) fn lacks_table(&self, statement: &Ddl, place: &Place, error: &Error) -> bool {
        let is_about_table = !matches!(statement.subject, Subject::CreateTable(_)) && self.copy.is_none();
        place.is_pending && is_about_table && error.code == Code::DoesNotExist
    }

    /// Adds the likely cause to the failure of a foreign key.
    pub(super) fn explained(&self, statement: &Ddl, error: Error) -> Error {
        let refers = self.file.script.words(statement.tokens.clone()).any(|word| word == "references");
        if error.code != Code::DoesNotExist || !refers {
            return error;
        }
        let message = format!(
            "{error}; a foreign key needs the table that it refers to on the same shard, so replicate that, or shard both alike"
        );
        Error { message, ..error }
    }

    /// Spells the settings in force for a connection that is closed afterwards.
    fn settings_for(&self, place: &Place) -> String {
        let dialect = place.shard.engine.dialect();
        let all = self.settings.iter().filter(|_| !dialect.transactions.is_embedded);
        let spelt = all
            .flat_map(|setting| [setting.sql.as_str(), dialect.migrations.after_settings])
            .filter(|sql| !sql.is_empty());
        Vec::from_iter(spelt).join("\n;")
    }

    async fn attempt(
        &self,
        ddl: &Ddl,
        later: &[Ddl],
        place: &Place<'_>,
        (statement, origin): (&Digest, &str),
    ) -> ShardReport {
        let Place { id, shard, .. } = place;
        let report = |state, error| ShardReport { shard: id.clone(), state, error };
        if self.stopped.contains(id) {
            return report(Progress::NotRun, None);
        }
        let (origin, here) = (&place.origin(origin), |name| place.name_of(name));
        let table = &match &ddl.subject {
            Subject::CreateTable(name) | Subject::Table(name) | Subject::DropTable(name) => here(name),
            _ => TableName::default(),
        };
        let action = match &ddl.subject {
            Subject::CreateTable(name) if !later.iter().any(|later| later.subject.removes(name)) => {
                Action::Create(table)
            }
            Subject::Table(_) => Action::Alter(table),
            Subject::DropTable(_) => Action::Drop(table),
            _ => Action::Other,
        };
        let new_index =
            ddl.new_index.as_ref().map(|name| (table, name.as_ref().map(|name| here(name).resolve(shard.engine).1)));
        let (unnamed, concurrent, force) = (self.unnamed.as_ref(), ddl.concurrent, self.request.force || ddl.replaces);
        let apply = async {
            let (sql, settings) = (self.spell(ddl, place)?, self.settings_for(place));
            Journal(shard)
                .apply(&Change { sql, settings, new_index, statement, origin, unnamed, action, concurrent, force })
                .await
        };
        let late = |_| Code::Timeout.error("the schema change ran into its timeout");
        let is_there = |error: &Error| error.code == Code::AlreadyExists || SECOND_TIME.contains(&&error.sqlstate.0);
        match timeout_at(self.deadline, apply).await.map_err(late).flatten() {
            Ok(Applied::Now) => report(Progress::Applied, None),
            Ok(Applied::Before) => report(Progress::AlreadyApplied, None),
            Err(error) if self.copy.is_some() && is_there(&error) => report(Progress::AlreadyApplied, None),
            Err(error) if self.lacks_table(ddl, place, &error) => report(Progress::NotThere, None),
            Err(error) => report(Progress::Failed, Some(self.explained(ddl, error).on(&shard.id))),
        }
    }

    /// `later` are the statements that follow it.
    pub(super) async fn apply_alone(&mut self, ddl: &Ddl, later: &[Ddl]) -> Result<StatementReport> {
        let statement = self.digest(ddl);
        let origin = self.origin(&statement);
        let (run, names, places, mut attempts) =
            (&*self, (&statement, origin.as_str()), self.places_for(ddl)?, Vec::new());
        // The shards of one database take turns.
        for places in places.chunk_by(|one, other| one.shard.id == other.shard.id) {
            attempts.push(async move {
                let mut reports = Vec::new();
                for place in places {
                    reports.push(run.attempt(ddl, later, place, names).await);
                }
                reports
            });
        }
        let mut shards = Vec::new();
        // Databases on one server share its catalog of roles, which two cannot change at once.
        if ddl.names_role || matches!(ddl.subject, Subject::Code(_)) {
            for attempt in attempts {
                shards.extend(attempt.await);
            }
        } else {
            shards.extend(join_all(attempts).await.into_iter().flatten());
        }
        let is_absent =
            |report: &ShardReport| report.error.as_ref().is_some_and(|error| self.may_be_absent(ddl, error));
        if self.copy.is_some() || shards.iter().any(|report| !is_absent(report) && report.state != Progress::NotThere) {
            for report in shards.iter_mut().filter(|report| is_absent(report)) {
                (report.state, report.error) = (Progress::NotThere, None);
            }
        }
        // A copy goes on, so that one run names all that is in its way.
        let failed = shards.iter().filter(|report| report.state == Progress::Failed && self.copy.is_none());
        self.stopped.extend(Vec::from_iter(failed.map(|report| report.shard.clone())));
        Ok(self.report(ddl, shards))
    }
}
