//! Talks to the running server, which it finds through the config.

use crate::admin::{Token, pinned_client};
use crate::config::Server;
use crate::error::Error;
use anyhow::Context;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value;
use serde_json::value::RawValue;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// Where a server writes the address that it got, which matters when its port is 0.
pub fn address_file(server: &Server) -> PathBuf {
    server.data_dir.join("address")
}

/// Escapes text for use as one segment of a URL's path.
pub fn escaped(text: &str) -> String {
    percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC).to_string()
}

pub fn with_query(path: &str, pairs: &[(&str, Option<&String>)]) -> String {
    let pairs = pairs.iter().filter_map(|(name, value)| Some((name, (*value)?)));
    format!("{path}?{}", url::form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish())
}

/// Parses a reply without the events' data, which may be too deep or too precise for a [`Value`].
fn outline(json: &RawValue) -> serde_json::Result<Value> {
    Ok(match json.get().as_bytes() {
        [b'[', ..] => serde_json::from_str::<Vec<_>>(json.get())?.into_iter().map(outline).collect::<Result<_, _>>()?,
        [b'{', ..] => {
            let fields = serde_json::from_str::<hashlink::LinkedHashMap<String, _>>(json.get())?.into_iter();
            let kept = fields.filter(|(name, _)| name != "data").map(|(name, value)| Ok((name, outline(value)?)));
            Value::Object(kept.collect::<serde_json::Result<_>>()?)
        }
        _ => serde_json::from_str(json.get()).unwrap_or_default(),
    })
}

pub struct Client {
    http: reqwest::Client,
    pub base: String,
    pub token: Token,
    pub tls: Option<std::sync::Arc<rustls::ClientConfig>>,
}

/// A reply of any status. Its text is kept, since parsing it loosely would round numbers.
pub struct Answer {
    pub text: String,
    pub error: Option<Error>,
}

impl Answer {
    pub fn refused(text: String) -> anyhow::Result<Self> {
        #[derive(Deserialize)]
        struct Refused {
            error: Error,
        }
        let answer = Self { text, error: None };
        Ok(Self { error: Some(answer.parse::<Refused>()?.error), ..answer })
    }

    pub fn succeeded(self) -> anyhow::Result<Self> {
        let Some(error) = &self.error else { return Ok(self) };
        let shard = error.shard.as_ref().map(|shard| format!(", on shard {shard}")).unwrap_or_default();
        anyhow::bail!("{error} [{}{shard}]", error.code)
    }

    pub fn outline(&self) -> anyhow::Result<Value> {
        Ok(outline(&self.parse::<Box<RawValue>>()?)?)
    }

    pub fn parse<T: DeserializeOwned>(&self) -> anyhow::Result<T> {
        serde_json::from_str(&self.text).context("the server's reply is not what this release expects")
    }
}

impl Client {
    pub fn new(config: &Path) -> anyhow::Result<Self> {
        let server = Server::load(config)?;
        let address = if server.listen.ends_with(":0") {
            std::fs::read_to_string(address_file(&server))
                .context("the server is not running; start it with `shardwright serve`")?
        } else {
            server.listen.clone()
        };
        let address = match address.rsplit_once(':') {
            Some(("0.0.0.0", port)) => format!("127.0.0.1:{port}"),
            Some(("[::]", port)) => format!("[::1]:{port}"),
            _ => address,
        };
        let (tls, has_tls) = pinned_client(config, &server.data_dir)?;
        // The token must not pass through a proxy. The server bounds each request; this bounds a dead server.
        let http = reqwest::Client::builder()
            .no_proxy()
            .tls_backend_preconfigured(tls.clone())
            .connect_timeout(Duration::from_secs(5))
            .timeout(Duration::from_hours(25));
        let base = format!("{}://{address}", if has_tls { "https" } else { "http" });
        Ok(Self {
            http: http.build()?,
            base,
            token: Token::for_client(&server.data_dir)?,
            tls: has_tls.then(|| tls.into()),
        })
    }

    pub async fn get(&self, path: &str) -> anyhow::Result<Answer> {
        self.send(self.http.get(format!("{}{path}", self.base)).timeout(Duration::from_secs(30))).await
    }

    /// Every page of one of the admin lists.
    pub async fn list(&self, name: &str) -> anyhow::Result<Vec<Value>> {
        let (mut items, mut after) = (Vec::new(), Some(String::new()));
        while let Some(last) = after {
            let last: String = url::form_urlencoded::byte_serialize(last.as_bytes()).collect();
            let mut page: Value = self.get(&format!("/admin/{name}?after={last}")).await?.succeeded()?.parse()?;
            items.extend(serde_json::from_value::<Vec<Value>>(page[name].take())?);
            after = page["next"].as_str().map(String::from);
        }
        Ok(items)
    }

    pub async fn post(&self, path: &str, body: &impl Serialize) -> anyhow::Result<Answer> {
        self.send(self.http.post(format!("{}{path}", self.base)).json(body)).await
    }

    pub async fn put(&self, path: &str, body: Vec<u8>) -> anyhow::Result<Answer> {
        self.send(self.http.put(format!("{}{path}", self.base)).body(body)).await
    }

    pub async fn delete(&self, path: &str) -> anyhow::Result<Answer> {
        self.send(self.http.delete(format!("{}{path}", self.base))).await
    }

    pub async fn transact_once(&self, key: &str, body: &impl Serialize) -> anyhow::Result<Answer> {
        self.send(self.http.post(format!("{}/v1/transactions", self.base)).header("idempotency-key", key).json(body))
            .await
    }

    pub async fn upload(&self, url: url::Url, body: reqwest::Body) -> anyhow::Result<Answer> {
        self.send(self.http.post(url).body(body)).await
    }

    /// A reply that has succeeded so far, with its body still to read.
    pub async fn download(&self, path: &str, body: &impl Serialize) -> anyhow::Result<reqwest::Response> {
        let response = self.respond(self.http.post(format!("{}{path}", self.base)).json(body)).await?;
        if response.status().is_success() {
            return Ok(response);
        }
        Answer::refused(response.text().await?)?.succeeded()?;
        anyhow::bail!("the server refused without a reason")
    }

    fn lost(&self, error: reqwest::Error) -> anyhow::Error {
        match error.is_connect() {
            true if self.tls.is_some() => {
                anyhow::Error::from(error).context(format!("no server of this config answers at {}", self.base))
            }
            true => anyhow::anyhow!("no server answers at {}; start it with `shardwright serve`", self.base),
            false => anyhow::Error::from(error)
                .context("the server did not answer, so the request may or may not have taken effect"),
        }
    }

    async fn respond(&self, request: reqwest::RequestBuilder) -> anyhow::Result<reqwest::Response> {
        request.bearer_auth(self.token.reveal()).send().await.map_err(|error| self.lost(error))
    }

    async fn send(&self, request: reqwest::RequestBuilder) -> anyhow::Result<Answer> {
        let response = self.respond(request).await?;
        let succeeded = response.status().is_success();
        let text = response.text().await.map_err(|error| self.lost(error))?;
        if succeeded { Ok(Answer { text, error: None }) } else { Answer::refused(text) }
    }
}
