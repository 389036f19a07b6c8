//! The `[tokens.NAME]` sections.

use super::source::Source;
use super::subscription::Secrets;
use crate::ids::is_label;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use toml::Spanned;

const MIN_SECRET_CHARS: usize = 16;
const MAX_FILE_BYTES: u64 = 4096;

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Admin,
    App,
    Viewer,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Section {
    secret: Option<Secrets>,
    secret_file: Option<PathBuf>,
    role: Role,
}

/// Has no `Debug`, so that it cannot reach a log.
pub struct Token {
    /// Any of these secrets is accepted, so that clients can change over one by one.
    pub secrets: Vec<String>,
    pub role: Role,
}

impl Section {
    fn read(self, folder: &Path) -> Result<Token, String> {
        let secrets = match (self.secret, self.secret_file.map(|path| folder.join(path))) {
            (Some(secrets), None) => secrets.list(),
            (None, Some(path)) => crate::disk::read_text(&path, MAX_FILE_BYTES)
                .map_err(|error| format!("cannot read {}: {error}", path.display()))?
                .lines()
                .map(|line| line.trim().to_owned())
                .filter(|line| !line.is_empty())
                .collect(),
            _ => return Err("give it either a `secret` or a `secret_file`".into()),
        };
        let is_weak =
            |secret: &String| secret.len() < MIN_SECRET_CHARS || !secret.bytes().all(|byte| byte.is_ascii_graphic());
        if secrets.is_empty() || secrets.iter().any(is_weak) {
            return Err(format!(
                "its `secret` needs at least {MIN_SECRET_CHARS} printable ASCII characters, and no space"
            ));
        }
        Ok(Token { secrets, role: self.role })
    }
}

pub(super) fn check(
    sections: BTreeMap<Spanned<String>, Section>,
    source: &Source,
) -> anyhow::Result<BTreeMap<String, Token>> {
    let mut tokens = BTreeMap::<String, Token>::new();
    for (name, section) in sections {
        let fail = |problem: String| source.error(name.span(), format!("token `{name}`: {problem}"));
        if !is_label(name.get_ref()) || matches!(name.get_ref().as_str(), "admin" | "SIGHUP") {
            return Err(fail(
                "its name has 1 to 64 letters, digits, `_` or `-`, and is not `admin` or `SIGHUP`".into(),
            ));
        }
        let token = section.read(source.folder()).map_err(fail)?;
        let shares_one = |other: &Token| other.secrets.iter().any(|secret| token.secrets.contains(secret));
        if let Some((other, _)) = tokens.iter().find(|(_, other)| shares_one(other)) {
            return Err(fail(format!("it has the same secret as `{other}`")));
        }
        tokens.insert(name.into_inner(), token);
    }
    Ok(tokens)
}
