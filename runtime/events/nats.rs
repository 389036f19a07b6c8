//! A connection to NATS, made when it is first needed.

use crate::config::{NatsServer, location};
use crate::error::{Code, Error, Result};
use async_nats::connection::State;
use async_nats::{Client, ConnectOptions, jetstream};
use percent_encoding::percent_decode_str;
use std::time::Duration;
use tokio::sync::OnceCell;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);

pub struct Nats {
    server: NatsServer,
    /// Once connected, the client reconnects by itself.
    connected: OnceCell<(Client, jetstream::Context)>,
    timeout: Duration,
}

impl Nats {
    pub fn new(server: &NatsServer, timeout: Duration) -> Self {
        Self { server: server.clone(), connected: OnceCell::new(), timeout }
    }

    pub fn error(&self, problem: impl std::fmt::Display) -> Error {
        Code::DeliveryFailed.error(format!("{}: {problem}", location(&self.server.url)))
    }

    async fn connect(&self) -> Result<(Client, jetstream::Context)> {
        let NatsServer { url, credentials } = &self.server;
        let decoded = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let options = ConnectOptions::new().name("shardwright").connection_timeout(CONNECT_TIMEOUT);
        let options = options.reconnect_delay_callback(|attempts| RECONNECT_PAUSE * u32::from(attempts > 1));
        let options = match (credentials, url.username(), url.password()) {
            (Some(path), ..) => {
                let unread = |error| self.error(format!("cannot read {}: {error}", path.display()));
                options.credentials_file(path).await.map_err(unread)?
            }
            (None, "", None) => options,
            (None, token, None) => options.token(decoded(token)),
            (None, user, Some(password)) => options.user_and_password(decoded(user), decoded(password)),
        };
        let client =
            options.connect(location(url)).await.map_err(|error| self.error(format!("cannot connect: {error}")))?;
        let mut context = jetstream::new(client.clone());
        context.set_timeout(self.timeout);
        Ok((client, context))
    }

    /// Fails while the connection is down, where the client would queue what it is given.
    pub async fn jetstream(&self) -> Result<&jetstream::Context> {
        let (client, context) = self.connected.get_or_try_init(|| self.connect()).await?;
        if client.connection_state() == State::Disconnected {
            Err(self.error("the connection is down"))
        } else {
            Ok(context)
        }
    }
}
