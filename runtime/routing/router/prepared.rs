//! A statement with what the planner has made of it so far. None of that depends on the parameters' values.
//!
//! The tree grows only as far as it is needed, since a statement whose values lead to one shard needs none of it.

use crate::error::Result;
use crate::ids::ShardId;
use crate::routing::placements::Placed;
use crate::routing::planner::{Analysis, Approach, Purpose, Rewrite};
use crate::shards::FRESH_FOR;
use crate::sql::{Statement, parse_own};
use parking_lot::Mutex;
use std::sync::{Arc, OnceLock};
use std::time::Instant;
use tokio::sync::OnceCell;

/// Each cell of VALUES is given by its row and its position.
type Cells = Vec<(usize, usize)>;

pub struct Prepared {
    pub statement: Arc<Statement>,
    pub(super) approach: Approach,
    pub(super) study: Mutex<Option<Arc<Study>>>,
    /// The same statement with another approach.
    otherwise: OnceLock<Arc<Prepared>>,
    /// An INSERT with parameters for these cells of its keys.
    pub(super) with_keys: Mutex<Option<(Cells, Arc<Prepared>)>>,
}

impl From<Statement> for Prepared {
    fn from(statement: Statement) -> Self {
        Self::new(statement.into(), Approach::PushDown)
    }
}

impl Prepared {
    fn new(statement: Arc<Statement>, approach: Approach) -> Self {
        Self { statement, approach, study: Mutex::default(), otherwise: OnceLock::new(), with_keys: Mutex::default() }
    }

    /// Prepares the text that a step has made of this statement.
    pub(super) async fn derive(&self, sql: &str, approach: Approach) -> Result<Arc<Self>> {
        let parsed = parse_own(sql.into(), self.statement.engine).await;
        Ok(Arc::new(Self::new(
            parsed.map_err(|error| error.context("after taking the statement apart"))?.into(),
            approach,
        )))
    }

    fn by(&self, approach: Approach) -> Arc<Self> {
        self.otherwise.get_or_init(|| Arc::new(Self::new(self.statement.clone(), approach))).clone()
    }

    /// The same query, for when it cannot be planned as it stands.
    pub(super) fn otherwise(&self) -> Option<Arc<Self>> {
        self.approach.otherwise().filter(|_| !self.statement.changes_rows()).map(|approach| self.by(approach))
    }

    /// The same INSERT, with its rows as an input.
    pub(super) fn staged(&self) -> Arc<Self> {
        self.by(Approach::Stage)
    }
}

/// What a study depends on, beside the statement.
#[derive(PartialEq)]
pub struct Basis {
    /// Counts the schema changes.
    pub generation: u64,
    /// Whether each relation keeps equal keys together.
    pub are_together: Vec<bool>,
    pub is_explicit: bool,
}

/// The planner's analysis of a statement, against the catalog and the placements as they were then.
pub struct Study {
    pub made: Instant,
    pub basis: Basis,
    pub placed: Vec<Arc<Placed>>,
    /// The shard whose catalog it has asked.
    pub shard: ShardId,
    pub analysis: Analysis,
    /// Its step must be taken even if all the rows are on one shard.
    pub is_binding: bool,
    pub step: OnceCell<Step>,
}

/// The statements of a [`Rewrite`].
pub struct Step {
    pub parts: Vec<Arc<Prepared>>,
    pub rest: Arc<Prepared>,
}

impl Study {
    pub fn holds(&self, basis: &Basis, placed: &[Arc<Placed>]) -> bool {
        let is_same = self.placed.iter().zip(placed).all(|(ours, theirs)| Arc::ptr_eq(ours, theirs));
        is_same && self.basis == *basis && self.made.elapsed() < FRESH_FOR
    }

    pub async fn step(&self, of: &Prepared, rewrite: &Rewrite) -> Result<&Step> {
        let prepare = async || {
            let mut parts = Vec::new();
            for part in &rewrite.parts {
                parts.push(of.derive(&part.sql, of.approach.of_parts()).await?);
            }
            let approach = match (rewrite.parts.first().map(|part| &part.purpose), of.approach) {
                (Some(Purpose::Picks), _) => Approach::Limited,
                (Some(Purpose::Rows(_)), _) => Approach::PushDown,
                (_, same) => same,
            };
            Ok(Step { parts, rest: of.derive(&rewrite.rest, approach).await? })
        };
        self.step.get_or_try_init(prepare).await
    }
}
