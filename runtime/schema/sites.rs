//! Spells a schema statement for a shard in table mode. Tables get the shard's names, and so do indexes, triggers and
//! constraints, which a database wants unique among all its tables.

use super::ddl::{Ddl, Subject};
use crate::config::{MAX_NAME_BYTES, Site};
use crate::engine::Engine;
use crate::error::{Code, Result};
use crate::ids::ShardId;
use crate::routing::Placements;
use crate::sql::{Script, TableName};

const BEFORE_TABLE: [&str; 9] = ["table", "on", "references", "into", "update", "from", "join", "of", "like"];
const BEFORE_OWN_NAME: [&str; 3] = ["index", "trigger", "constraint"];
/// These words may stand between a word of the two lists above and the name.
const FILLERS: [&str; 5] = ["if", "not", "exists", "only", "concurrently"];
/// Where the name is left out, one of these follows.
const NO_NAMES: [&str; 9] = ["on", "using", "trigger", "primary", "unique", "foreign", "check", "all", "user"];

pub struct Spelling<'a> {
    pub script: &'a Script,
    pub placements: &'a Placements,
    pub shard: &'a ShardId,
    pub site: &'a Site,
}

impl Spelling<'_> {
    /// The new name for the last of `parts`, which follow the word `before`.
    fn renamed(&self, ddl: &Ddl, before: &str, parts: &[usize]) -> Option<String> {
        let (script, last) = (self.script, *parts.last()?);
        let name = script.word(last)?;
        // MySQL declares an index within its table, and keeps its name there.
        let is_inline = before == "index" && matches!(ddl.subject, Subject::CreateTable(_));
        if BEFORE_OWN_NAME.contains(&before) && !is_inline {
            return (!NO_NAMES.iter().any(|word| script.is(last, word))).then(|| self.site.name_of(&name));
        }
        let table = TableName(parts.iter().map(|part| Some((script.word(*part)?, false))).collect::<Option<_>>()?);
        let placed =
            self.placements.find(&table).ok().filter(|_| BEFORE_TABLE.contains(&before) || before == "column")?;
        let pending = self.placements.pending(&placed).and_then(Result::ok);
        [&placed.layout]
            .into_iter()
            .chain(&pending)
            .find_map(|layout| layout.site(self.shard))
            .map(|site| site.name_of(&name))
    }

    pub fn render(&self, ddl: &Ddl, engine: Engine) -> Result<String> {
        let (script, mut sql, mut done) = (self.script, String::new(), ddl.tokens.start);
        let tokens: Vec<_> = script.significant(ddl.tokens.clone()).map(|(token, _)| token).collect();
        let (mut before, mut position) = (String::new(), 0);
        while let Some(first) = tokens.get(position) {
            let dots = tokens[position + 1..].iter().step_by(2).take_while(|token| script.is(**token, ".")).count();
            let mut parts: Vec<_> = tokens[position..].iter().step_by(2).take(dots + 1).copied().collect();
            // In COMMENT ON COLUMN, the table is the last part but one.
            parts.truncate(if before == "column" { dots } else { dots + 1 });
            position += 2 * dots + 1;
            if FILLERS.iter().any(|word| script.is(*first, word)) {
                continue;
            }
            if let (Some(name), Some(last)) = (self.renamed(ddl, &before, &parts), parts.last()) {
                if name.len() > MAX_NAME_BYTES {
                    return Err(Code::LimitExceeded
                        .error(format!("in table mode, `{name}` is longer than {MAX_NAME_BYTES} bytes")));
                }
                sql.extend([script.render(done..*last, engine)?, engine.quote(&name)]);
                done = last + 1;
            }
            before = script.source(*first).to_lowercase();
        }
        Ok(sql + &script.render(done..ddl.tokens.end, engine)?)
    }
}
