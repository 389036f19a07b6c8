//! Parsed statements, by text. Applications send the same few again and again.

use super::{Statement, parse::parse};
use crate::error::{Code, Result};
use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use std::sync::Arc;

/// Of SQL text. The parsed form is many times larger.
const CAPACITY_BYTES: usize = 512 << 10;
const MAX_CACHED_BYTES: usize = 64 << 10;
const MAX_SHORT_BYTES: usize = 4 << 10;

#[derive(Default)]
struct Recent {
    statements: LinkedHashMap<String, Arc<Statement>>,
    bytes: usize,
}

pub struct Statements {
    recent: Mutex<Recent>,
    max_bytes: usize,
    /// Parsing takes memory in proportion to the text, so few long statements are parsed at once.
    long_parses: Arc<tokio::sync::Semaphore>,
}

impl Statements {
    pub fn new(max_bytes: usize) -> Self {
        Self { recent: Mutex::default(), max_bytes, long_parses: tokio::sync::Semaphore::new(4).into() }
    }

    pub async fn get(&self, text: &str) -> Result<Arc<Statement>> {
        if text.len() > self.max_bytes {
            let message = format!("the SQL has {} bytes, and limits.sql_bytes is {}", text.len(), self.max_bytes);
            return Err(Code::LimitExceeded.error(message));
        }
        if let Some(statement) = self.recent.lock().statements.to_back(text) {
            return Ok(statement.clone());
        }
        let turn =
            if text.len() > MAX_SHORT_BYTES { self.long_parses.clone().acquire_owned().await.ok() } else { None };
        let owned = text.to_owned();
        // Even a short statement can make the parser backtrack for long.
        let parsed = tokio::task::spawn_blocking(move || (parse(&owned), turn).0).await;
        let statement = Arc::new(parsed.map_err(|error| Code::Internal.error(error))??);
        if text.len() <= MAX_CACHED_BYTES {
            let mut recent = self.recent.lock();
            if recent.statements.insert(text.to_owned(), statement.clone()).is_none() {
                recent.bytes += text.len();
            }
            while recent.bytes > CAPACITY_BYTES
                && let Some((oldest, _)) = recent.statements.pop_front()
            {
                recent.bytes -= oldest.len();
            }
        }
        Ok(statement)
    }
}
