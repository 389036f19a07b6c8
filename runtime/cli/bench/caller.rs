//! One HTTP client. It shares the machine with what it measures, so it keeps one bare connection and does as little
//! as it can.

use super::bank::Bank;
use super::work::{CREDIT, DEBIT, Teller, Tellers, Transfer, Workload};
use http_body_util::{BodyExt, Full};
use hyper::StatusCode;
use hyper::body::Bytes;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper::header::{AUTHORIZATION, HOST, HeaderMap};
use hyper_util::rt::TokioIo;
use std::net::SocketAddr;
use tokio_util::either::Either;

pub enum Server<'a> {
    Shardwright(&'a Bank),
    /// Another coordinator, which takes `from`, `to` and `amount` at `/transfer`.
    Peer(SocketAddr),
}

struct Caller {
    connection: SendRequest<Full<Bytes>>,
    headers: HeaderMap,
    /// For each shard, how an operation names it, as JSON. Empty for a peer.
    shards: Vec<String>,
    workload: Workload,
}

pub async fn connect(server: Server<'_>, workload: Workload) -> anyhow::Result<Tellers> {
    let (mut headers, mut shards, mut tellers) = (HeaderMap::new(), Vec::new(), Tellers::new());
    let (address, tls) = match server {
        Server::Peer(address) => (address.to_string(), None),
        Server::Shardwright(Bank { client, shards: ids, routed }) => {
            headers.insert(AUTHORIZATION, format!("Bearer {}", client.token.reveal()).parse()?);
            shards.extend(ids.iter().map(|id| serde_json::json!((!routed).then_some(id)).to_string()));
            (client.base.rsplit('/').next().unwrap_or_default().into(), client.tls.clone())
        }
    };
    headers.insert(HOST, address.parse()?);
    for _ in 0..workload.clients {
        let stream = tokio::net::TcpStream::connect(&address).await?;
        stream.set_nodelay(true)?;
        let stream = match tls.clone() {
            Some(tls) => Either::Left(
                tokio_rustls::TlsConnector::from(tls).connect(stream.peer_addr()?.ip().into(), stream).await?,
            ),
            None => Either::Right(stream),
        };
        let (connection, driver) = handshake(TokioIo::new(stream)).await?;
        tokio::spawn(driver);
        tellers.push(Box::new(Caller { connection, headers: headers.clone(), shards: shards.clone(), workload }));
    }
    Ok(tellers)
}

impl Caller {
    fn request(&self, Transfer { from, to, amount }: Transfer) -> (&'static str, String) {
        if self.shards.is_empty() {
            return ("/transfer", format!(r#"{{"from":{from},"to":{to},"amount":{amount}}}"#));
        }
        let operation = |sql: &str, account: i64| {
            let shard = &self.shards[account as usize % self.shards.len()];
            format!(r#"{{"sql":"{sql}","shard":{shard},"expect_rows":1,"params":[{amount},{account}]}}"#)
        };
        let step = |commit, rollback, account| {
            let (commit, rollback) = (operation(commit, account), operation(rollback, account));
            format!(r#"{{"operation":"sql","input":{{"commit":[{commit}],"rollback":[{rollback}]}}}}"#)
        };
        match self.workload.saga {
            true => (
                "/v1/sagas",
                format!(r#"{{"type":"bench","steps":[{},{}]}}"#, step(DEBIT, CREDIT, from), step(CREDIT, DEBIT, to)),
            ),
            false => (
                "/v1/transactions",
                format!(r#"{{"operations":[{},{}]}}"#, operation(DEBIT, from), operation(CREDIT, to)),
            ),
        }
    }
}

#[async_trait::async_trait]
impl Teller for Caller {
    async fn transfer(&mut self, transfer: Transfer) -> anyhow::Result<bool> {
        let (path, body) = self.request(transfer);
        let mut request = hyper::Request::post(path).body(body.into())?;
        request.headers_mut().clone_from(&self.headers);
        if self.workload.keys {
            request.headers_mut().insert("idempotency-key", rand::random::<u64>().into());
        }
        self.connection.ready().await?;
        let response = self.connection.send_request(request).await?;
        let (status, reply) = (response.status(), response.collect().await?.to_bytes());
        let is_expected = status == if transfer.amount == 1 { StatusCode::OK } else { StatusCode::CONFLICT };
        anyhow::ensure!(is_expected, "a transfer got {status}: {}", String::from_utf8_lossy(&reply));
        Ok(status == StatusCode::OK)
    }
}
