//! The `[tokens.NAME]` sections.

use super::source::Source;
use crate::ids::is_label;
use serde::Deserialize;
use std::collections::BTreeMap;
use toml::Spanned;

const MIN_SECRET_CHARS: usize = 16;

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Admin,
    /// Everything but `/admin`.
    App,
}

/// Has no `Debug`, so that it cannot reach a log.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Token {
    pub secret: String,
    pub role: Role,
}

pub(super) fn check(
    sections: BTreeMap<Spanned<String>, Token>,
    source: &Source,
) -> anyhow::Result<BTreeMap<String, Token>> {
    let mut tokens = BTreeMap::<String, Token>::new();
    for (name, token) in sections {
        let fail = |problem: &str| Err(source.error(name.span(), format!("token `{name}`: {problem}")));
        if !is_label(name.get_ref()) || name.get_ref() == "admin" {
            return fail("its name has 1 to 64 letters, digits, `_` or `-`, and is not `admin`");
        }
        if token.secret.len() < MIN_SECRET_CHARS || !token.secret.bytes().all(|byte| byte.is_ascii_graphic()) {
            return fail(&format!(
                "its `secret` needs at least {MIN_SECRET_CHARS} printable ASCII characters, and no space"
            ));
        }
        if let Some((other, _)) = tokens.iter().find(|(_, other)| other.secret == token.secret) {
            return fail(&format!("it has the same secret as `{other}`"));
        }
        tokens.insert(name.into_inner(), token);
    }
    Ok(tokens)
}
