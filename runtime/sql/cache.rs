//! Parsed statements, by text. Applications send the same few again and again.

use super::parse::parse;
use super::statement::Statement;
use crate::engine::Engine;
use crate::error::{Code, Result};
use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use std::sync::Arc;

/// The cache's size, as [`memory_of`] estimates it. It holds about a thousand usual statements.
const CAPACITY_BYTES: usize = 16 << 20;
const MAX_SHORT_BYTES: usize = 4 << 10;

/// Estimates a parsed statement's memory. The text is the least of it: a short `INSERT` takes a hundred times its
/// length. A plan keeps about one more statement for each further table.
fn memory_of(text: &str, statement: &Statement) -> usize {
    ((2 << 10) + 256 * statement.script.all().len() + 4 * text.len()) * statement.relations.len().max(1)
}

struct Recent<T> {
    /// Each statement comes with its estimated memory.
    statements: LinkedHashMap<String, (Arc<T>, usize)>,
    bytes: usize,
}

/// Keeps a `T` for each statement, which is the statement with whatever its user has learnt of it.
pub struct Statements<T> {
    pub engine: Engine,
    recent: Mutex<Recent<T>>,
    max_bytes: usize,
    /// Parsing takes memory in proportion to the text, so few long statements are parsed at once.
    long_parses: Arc<tokio::sync::Semaphore>,
}

impl<T: From<Statement>> Statements<T> {
    /// The statements are read as `engine` reads them.
    pub fn new(max_bytes: usize, engine: Engine) -> Self {
        let recent = Recent { statements: LinkedHashMap::new(), bytes: 0 }.into();
        Self { engine, recent, max_bytes, long_parses: tokio::sync::Semaphore::new(4).into() }
    }

    pub async fn get(&self, text: &str) -> Result<Arc<T>> {
        if text.len() > self.max_bytes {
            let message = format!("the SQL has {} bytes, and limits.sql_bytes is {}", text.len(), self.max_bytes);
            return Err(Code::LimitExceeded.error(message));
        }
        if let Some((statement, _)) = self.recent.lock().statements.to_back(text) {
            return Ok(statement.clone());
        }
        let turn =
            if text.len() > MAX_SHORT_BYTES { self.long_parses.clone().acquire_owned().await.ok() } else { None };
        let (owned, engine) = (text.to_owned(), self.engine);
        // Even a short statement can make the parser backtrack for long.
        let parsed = tokio::task::spawn_blocking(move || (parse(&owned, engine), turn).0).await;
        let statement = parsed.map_err(|error| Code::Internal.error(error))??;
        let (bytes, statement) = (memory_of(text, &statement), Arc::new(T::from(statement)));
        if bytes <= CAPACITY_BYTES / 2 {
            let mut recent = self.recent.lock();
            if recent.statements.insert(text.to_owned(), (statement.clone(), bytes)).is_none() {
                recent.bytes += bytes;
            }
            while recent.bytes > CAPACITY_BYTES
                && let Some((_, (_, bytes))) = recent.statements.pop_front()
            {
                recent.bytes -= bytes;
            }
        }
        Ok(statement)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn statements_with_their_values_in_the_text_push_out_each_other_and_not_one_in_use() {
        let statements = Statements::<Statement>::new(1 << 20, Engine::STANDARD);
        let in_use = statements.get("SELECT $1").await.unwrap();
        for number in 0..5000 {
            statements.get(&format!("INSERT INTO t VALUES ({number}, 'a')")).await.unwrap();
            assert!(Arc::ptr_eq(&in_use, &statements.get("SELECT $1").await.unwrap()));
        }
        let kept = statements.recent.lock().statements.len();
        assert!((2000..4000).contains(&kept), "{kept}");
        statements.get(&format!("INSERT INTO t VALUES (1){}", ",(1)".repeat(10_000))).await.unwrap();
        assert_eq!(statements.recent.lock().statements.len(), kept);
    }
}
