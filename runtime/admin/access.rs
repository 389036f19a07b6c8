//! Tokens, and who they stand for.

use super::Admin;
use super::tls::{Identity, served_certificate};
use crate::config::{Config, Role};
use crate::disk;
use crate::error::{Code, Result};
use crate::log::Wait;
use crate::transactions::Context;
use anyhow::Context as _;
use schemars::JsonSchema;
use serde::Serialize;
use sha2::{Digest, Sha256};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use subtle::ConstantTimeEq;

const ADMIN_VARIABLE: &str = "SHARDWRIGHT_ADMIN_TOKEN";
/// Only the commands read this variable, and the server does not.
const CLIENT_VARIABLE: &str = "SHARDWRIGHT_TOKEN";

/// Has no `Debug` or `Display`, so that it cannot reach a log.
pub struct Token(String);

impl Token {
    pub fn path(data_dir: &Path) -> PathBuf {
        data_dir.join("admin-token")
    }

    fn random() -> Self {
        Self(hex::encode(rand::random::<[u8; 32]>()))
    }

    fn parse(text: &str, source: impl std::fmt::Display) -> anyhow::Result<Self> {
        let token = text.trim();
        anyhow::ensure!(
            !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic()),
            "the token in {source} must be printable ASCII without spaces, and not empty"
        );
        Ok(Self(token.into()))
    }

    fn from_variable(name: &str) -> Option<anyhow::Result<Self>> {
        std::env::var_os(name).map(|text| Self::parse(&text.to_string_lossy(), name))
    }

    /// The admin token, from the environment or else from the data folder.
    pub fn find(data_dir: &Path) -> anyhow::Result<Self> {
        Self::from_variable(ADMIN_VARIABLE).unwrap_or_else(|| {
            let path = Self::path(data_dir);
            let missing =
                || format!("cannot read the token in {}; start the server, or set {ADMIN_VARIABLE}", path.display());
            Self::parse(&disk::read_text(&path, 4096).with_context(missing)?, path.display())
        })
    }

    pub fn for_client(data_dir: &Path) -> anyhow::Result<Self> {
        Self::from_variable(CLIENT_VARIABLE).unwrap_or_else(|| Self::find(data_dir))
    }

    pub(super) fn find_or_create(data_dir: &Path) -> anyhow::Result<Self> {
        if std::env::var_os(ADMIN_VARIABLE).is_none() && !Self::path(data_dir).exists() {
            Self::random().save(data_dir)?;
        }
        Self::find(data_dir)
    }

    fn save(&self, data_dir: &Path) -> anyhow::Result<()> {
        let path = Self::path(data_dir);
        disk::replace(&path, self.0.as_bytes()).with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }
}

#[derive(Clone, Serialize, JsonSchema)]
pub struct Caller {
    pub name: Arc<str>,
    pub role: Role,
}

impl Caller {
    pub fn sees_data(&self) -> bool {
        self.role != Role::Viewer
    }
}

/// Tokens are compared by their digests, which all have one length, so that a comparison does not reveal a token's
/// length.
type Fingerprint = [u8; 32];

fn fingerprint(token: &str) -> Fingerprint {
    Sha256::digest(token).into()
}

/// All that decides who gets in.
pub(super) struct Access {
    callers: Vec<(Fingerprint, Caller)>,
    identity: Option<Identity>,
}

impl Access {
    pub fn load(config: &Config, admin: Token) -> anyhow::Result<Self> {
        Ok(Self {
            callers: Self::callers(config, &admin)?,
            identity: config.tls.as_ref().map(Identity::load).transpose()?,
        })
    }

    fn callers(config: &Config, admin: &Token) -> anyhow::Result<Vec<(Fingerprint, Caller)>> {
        let mut callers = vec![(fingerprint(&admin.0), Caller { name: "admin".into(), role: Role::Admin })];
        for (name, token) in &config.tokens {
            anyhow::ensure!(!token.secrets.contains(&admin.0), "token `{name}` has the same secret as the admin token");
            let caller = Caller { name: name.as_str().into(), role: token.role };
            callers.extend(token.secrets.iter().map(|secret| (fingerprint(secret), caller.clone())));
        }
        Ok(callers)
    }

    /// Tells commands which certificate to expect. The config's file may be newer.
    pub fn publish(&self, data_dir: &Path) -> anyhow::Result<()> {
        let path = served_certificate(data_dir);
        let written = match &self.identity {
            Some(identity) => disk::replace(&path, &identity.certificate),
            None if path.exists() => std::fs::remove_file(&path),
            None => Ok(()),
        };
        written.with_context(|| format!("cannot write {}", path.display()))
    }
}

impl Admin {
    /// Finds a token's caller. It compares with every token, so that the time it takes reveals nothing.
    pub fn caller(&self, token: &str) -> Option<Caller> {
        let (given, access) = (fingerprint(token), self.access.get());
        let choose = |found, (known, caller): &(Fingerprint, Caller)| {
            if given.ct_eq(known).into() { Some(caller.clone()) } else { found }
        };
        access.callers.iter().fold(None, choose)
    }

    pub fn identity(&self) -> Option<Identity> {
        self.access.get().identity.clone()
    }

    fn use_admin_token(&self, token: &Token) -> Result<()> {
        let config = self.config.get();
        let callers =
            Access::callers(&config, token).and_then(|callers| token.save(&config.server.data_dir).map(|()| callers));
        let callers = callers.map_err(|error| Code::Internal.error(format!("{error:#}")))?;
        self.access.set(Access { callers, identity: self.identity() });
        Ok(())
    }

    /// Unless the environment gives one, all nodes have the admin token of the first.
    pub(super) async fn share_admin_token(self: &Arc<Self>) -> anyhow::Result<()> {
        let Context { log, nodes, .. } = &*self.coordinator.context;
        if nodes.is_lone() || std::env::var_os(ADMIN_VARIABLE).is_some() {
            return Ok(());
        }
        let (alone, own) = (log.lock("admin-token").await?, Token::find(&self.config.get().server.data_dir)?);
        if log.admin_token().await?.is_none() {
            log.write(Wait::Durable, |batch| batch.admin_token(&own.0)).await;
        }
        drop(alone);
        Ok(nodes.follow(self, async |admin| admin.follow_admin_token().await).await?)
    }

    async fn follow_admin_token(&self) -> Result<()> {
        let Some(token) = self.coordinator.log.admin_token().await? else { return Ok(()) };
        let _alone = self.changing_access.lock();
        match self.caller(&token) {
            Some(caller) if &*caller.name == "admin" => Ok(()),
            _ => self.use_admin_token(&Token(token)),
        }
    }

    /// Reads the admin token anew, which another node may have just replaced.
    pub(super) fn set_access(&self, config: &Config, access: Access) -> anyhow::Result<()> {
        let _alone = self.changing_access.lock();
        access.publish(&config.server.data_dir)?;
        self.access.set(Access { callers: Access::callers(config, &Token::find(&config.server.data_dir)?)?, ..access });
        Ok(())
    }

    /// Replaces the admin token. The old one stops working at once.
    pub async fn rotate_admin_token(&self) -> Result<Token> {
        if std::env::var_os(ADMIN_VARIABLE).is_some() {
            return Err(Code::WrongState
                .error(format!("the admin token is in {ADMIN_VARIABLE}, which only a restart can change")));
        }
        let (_alone, token, Context { log, nodes, .. }) =
            (self.reloading.lock().await, Token::random(), &*self.coordinator.context);
        if nodes.is_lone() {
            self.use_admin_token(&token)?;
        } else {
            log.write(Wait::Durable, |batch| batch.admin_token(&token.0)).await;
            nodes
                .spread_news()
                .await
                .map_err(|error| error.context("the new token is in each data folder, or soon will be"))?;
        }
        Ok(token)
    }
}
