//! A private `nats-server` with JetStream, which asks for a password.

use super::database::free_port;
use super::eventually;
use async_nats::jetstream::{self, stream};
use std::process::{Child, Command, Stdio};

pub struct Nats {
    port: u16,
    folder: tempfile::TempDir,
    process: Option<Child>,
}

impl Nats {
    pub async fn new() -> Self {
        let mut nats = Self { port: free_port(), folder: tempfile::tempdir().unwrap(), process: None };
        nats.start().await;
        nats
    }

    pub fn url(&self) -> String {
        format!("nats://app:s3cret%2Fpw@127.0.0.1:{}", self.port)
    }

    async fn connect(&self) -> Option<jetstream::Context> {
        let options = async_nats::ConnectOptions::with_user_and_password("app".into(), "s3cret/pw".into());
        let context = jetstream::new(options.connect(format!("127.0.0.1:{}", self.port)).await.ok()?);
        context.request::<_, _, serde_json::Value>("INFO", &()).await.ok().map(|_| context)
    }

    pub async fn client(&self) -> jetstream::Context {
        self.connect().await.unwrap()
    }

    pub async fn start(&mut self) {
        self.kill();
        let mut command = Command::new("nats-server");
        command.args([
            "-js",
            "-a",
            "127.0.0.1",
            "--user",
            "app",
            "--pass",
            "s3cret/pw",
            "-p",
            &self.port.to_string(),
            "-sd",
        ]);
        self.process =
            Some(command.arg(self.folder.path()).stderr(Stdio::null()).spawn().expect("nats-server is on the PATH"));
        eventually("NATS answers", async || self.connect().await.is_some()).await;
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = process.kill();
            let _ = process.wait();
        }
    }

    pub async fn add_stream(&self, name: &str, subject: &str) {
        let config = stream::Config { name: name.into(), subjects: vec![subject.into()], ..Default::default() };
        self.client().await.create_stream(config).await.unwrap();
    }

    pub async fn messages(&self, name: &str) -> Vec<jetstream::message::StreamMessage> {
        let (stream, mut messages) = (self.client().await.get_stream(name).await.unwrap(), Vec::new());
        for sequence in 1..=stream.cached_info().state.last_sequence {
            messages.push(stream.get_raw_message(sequence).await.unwrap());
        }
        messages
    }
}

impl Drop for Nats {
    fn drop(&mut self) {
        self.kill();
    }
}
