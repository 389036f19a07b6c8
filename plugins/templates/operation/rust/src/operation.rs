//! The step, and its compensation. The input is the JSON array `[item, quantity]`.

use crate::{Done, Error, Next, Statement, Undo};

type Execute = fn(&[Statement]) -> Result<Vec<String>, Error>;

const TAKE: &str =
    "UPDATE stock SET quantity = quantity - $2 WHERE item = $1 AND quantity >= $2 AND $2 > 0";
const PUT_BACK: &str = "UPDATE stock SET quantity = quantity + $2 WHERE item = $1";

fn update_one_row(sql: &str, params: &str, execute: Execute) -> Result<String, Error> {
    let results = execute(&[Statement {
        sql: sql.into(),
        params: params.into(),
        expect_rows: Some(1),
        shard: None,
    }])?;
    Ok(results.concat())
}

pub fn reserve(input: String, execute: Execute) -> Result<Done, Error> {
    Ok(Done {
        output: update_one_row(TAKE, &input, execute)?,
        undo: Undo::Data(input.into()),
        next: Next::Planned,
    })
}

pub fn release(data: Option<Vec<u8>>, execute: Execute) -> Result<(), Error> {
    // Without data, `reserve` never committed.
    let Some(data) = data else { return Ok(()) };
    update_one_row(PUT_BACK, &String::from_utf8_lossy(&data), execute).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Fails, with what it was asked to run.
    const ECHO: Execute = |run| Err(Error::Retryable(run[0].sql.clone() + &run[0].params));

    #[test]
    fn what_was_reserved_is_put_back() {
        let done = reserve("[1,2]".into(), |_| Ok(vec!["{}".into()])).unwrap();
        let Undo::Data(data) = done.undo else {
            panic!("there is nothing to undo")
        };
        let expected = format!("{PUT_BACK}[1,2]");
        assert!(matches!(release(Some(data), ECHO), Err(Error::Retryable(ran)) if ran == expected));
    }

    #[test]
    fn nothing_is_put_back_without_data() {
        assert!(release(None, ECHO).is_ok());
    }
}
