//! The handler. The payload is the JSON array `[item, quantity]`.

use crate::{Error, Message, Statement};

const ADD: &str = "UPDATE stock SET quantity = quantity + $2 WHERE item = $1";

pub fn restock(
    key: Option<String>,
    payload: String,
    execute: impl FnOnce(&[Statement]) -> Result<Vec<String>, Error>,
    publish: impl FnOnce(&Message) -> Result<(), Error>,
) -> Result<(), Error> {
    execute(&[Statement {
        sql: ADD.into(),
        params: payload.clone(),
        expect_rows: Some(1),
        shard: None,
    }])?;
    publish(&Message {
        topic: "stock.raised".into(),
        key,
        payload,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAYLOAD: &str = r#"["apple",2]"#;

    #[test]
    fn the_stock_is_raised_and_that_is_published() {
        let (mut ran, mut sent) = (Vec::new(), Vec::new());
        let execute = |statements: &[Statement]| {
            ran.extend_from_slice(statements);
            Ok(Vec::new())
        };
        let publish = |message: &Message| {
            sent.push(message.clone());
            Ok(())
        };
        restock(Some("apple".into()), PAYLOAD.into(), execute, publish).unwrap();
        assert_eq!((&*ran[0].sql, &*ran[0].params), (ADD, PAYLOAD));
        assert_eq!(sent[0].topic, "stock.raised");
        assert_eq!(sent[0].key.as_deref(), Some("apple"));
    }

    #[test]
    fn an_sql_error_is_passed_on() {
        let down = |_: &[Statement]| Err(Error::Retryable("down".into()));
        let result = restock(None, PAYLOAD.into(), down, |_| Ok(()));
        assert!(matches!(result, Err(Error::Retryable(_))));
    }
}
