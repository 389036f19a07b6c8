//! One client of the server. It shares the machine with what it measures, so it keeps one bare
//! connection and does as little as it can.

use super::{Bank, CREDIT, DEBIT, Teller};
use http_body_util::{BodyExt, Full};
use hyper::body::Bytes;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper::header::{AUTHORIZATION, HOST, HeaderMap};
use hyper_util::rt::TokioIo;
use tokio_util::either::Either;

pub struct Caller {
    connection: SendRequest<Full<Bytes>>,
    headers: HeaderMap,
    /// The debit and the credit as JSON, each up to its account's number.
    operations: [String; 2],
    /// Their compensations.
    undo: [String; 2],
    as_saga: bool,
}

impl Caller {
    pub async fn connect(bank: &Bank, as_saga: bool) -> anyhow::Result<Self> {
        let address = bank.client.base.rsplit('/').next().unwrap_or_default();
        let stream = tokio::net::TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let stream = match bank.client.tls.clone() {
            Some(tls) => Either::Left(
                tokio_rustls::TlsConnector::from(tls).connect(stream.peer_addr()?.ip().into(), stream).await?,
            ),
            None => Either::Right(stream),
        };
        let (connection, driver) = handshake(TokioIo::new(stream)).await?;
        tokio::spawn(driver);
        let bearer = format!("Bearer {}", bank.client.token.reveal());
        let operation = |(sql, side): (&str, usize)| {
            let shard = serde_json::json!((!bank.routed).then(|| &bank.shards[side]));
            format!(r#"{{"sql":"{sql}","shard":{shard},"expect_rows":1,"params":[1,"#)
        };
        let headers = HeaderMap::from_iter([(HOST, address.parse()?), (AUTHORIZATION, bearer.parse()?)]);
        Ok(Self {
            connection,
            headers,
            operations: [(DEBIT, 0), (CREDIT, 1)].map(operation),
            undo: [(CREDIT, 0), (DEBIT, 1)].map(operation),
            as_saga,
        })
    }
}

impl Teller for Caller {
    async fn transfer(&mut self, from: i64, to: i64) -> anyhow::Result<()> {
        let [debit, credit] = &self.operations;
        let step = |commit: &str, rollback: &str, account| {
            format!(
                r#"{{"operation":"sql","input":{{"commit":[{commit}{account}]}}],"rollback":[{rollback}{account}]}}]}}}}"#
            )
        };
        let (path, body) = match self.as_saga {
            true => (
                "/v1/sagas",
                format!(
                    r#"{{"type":"bench","steps":[{},{}]}}"#,
                    step(debit, &self.undo[0], from),
                    step(credit, &self.undo[1], to)
                ),
            ),
            false => ("/v1/transactions", format!(r#"{{"operations":[{debit}{from}]}},{credit}{to}]}}]}}"#)),
        };
        let mut request = hyper::Request::post(path).body(body.into())?;
        request.headers_mut().clone_from(&self.headers);
        self.connection.ready().await?;
        let response = self.connection.send_request(request).await?;
        let (status, reply) = (response.status(), response.collect().await?.to_bytes());
        anyhow::ensure!(status == hyper::StatusCode::OK, "a transfer failed: {}", String::from_utf8_lossy(&reply));
        Ok(())
    }
}
