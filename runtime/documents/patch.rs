//! The operations of a Patch.

use super::tree::Tree;
use crate::error::excerpt;
use crate::value::{Param, exact_number};
use serde::{Deserialize, Deserializer};

const MAX_OPERATIONS: usize = 100;
const MAX_DEPTH: usize = 32;

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Verb {
    Add,
    Remove,
    Replace,
    Set,
    Incr,
    Move,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    op: Verb,
    path: String,
    /// A null is a value too.
    #[serde(default, deserialize_with = "present")]
    value: Option<Param>,
    from: Option<String>,
}

pub(super) fn present<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Param>, D::Error> {
    Param::deserialize(input).map(Some)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Body {
    operations: Vec<Written>,
}

/// A JSON Pointer below the root.
struct Path {
    text: String,
    parents: Vec<String>,
    last: String,
}

enum Change {
    Put(Verb, Param),
    Remove,
    Incr(Param),
    Move(Path),
}

pub struct Patch(Vec<(Path, Change)>);

impl Path {
    fn parse(text: String) -> Result<Self, String> {
        let refuse = |problem: &str| format!("the path `{}` {problem}", excerpt(&text));
        let parts = text.strip_prefix('/').ok_or_else(|| refuse("must start with `/`"))?.split('/');
        if text.split('~').skip(1).any(|rest| !rest.starts_with(['0', '1'])) {
            return Err(refuse("has a `~` that is not `~0` or `~1`"));
        }
        let mut parents: Vec<_> =
            parts.take(MAX_DEPTH + 1).map(|part| part.replace("~1", "/").replace("~0", "~")).collect();
        if parents.len() > MAX_DEPTH {
            return Err(refuse(&format!("has more than {MAX_DEPTH} parts")));
        }
        if parents[0] == "id" {
            return Err(refuse("would change the document's id"));
        }
        let last = parents.pop().unwrap_or_default();
        Ok(Self { text, parents, last })
    }

    fn missing(&self) -> String {
        format!("the document has nothing at `{}`", excerpt(&self.text))
    }

    fn parent<'a>(&self, mut node: &'a mut Tree) -> Result<&'a mut Tree, String> {
        for part in &self.parents {
            node = child(node.open()?, part).ok_or_else(|| self.missing())?;
        }
        node.open()
    }

    fn take(&self, document: &mut Tree) -> Result<Tree, String> {
        match self.parent(document)? {
            Tree::Object(fields) => fields.remove(&self.last),
            Tree::Array(items) => index(&self.last).filter(|at| *at < items.len()).map(|at| items.remove(at)),
            Tree::Closed(_) => None,
        }
        .ok_or_else(|| self.missing())
    }

    /// `add` shifts an array's later items, where the others overwrite. Only `replace` needs something to be there.
    fn put(&self, document: &mut Tree, verb: Verb, value: Tree) -> Result<(), String> {
        let parent = self.parent(document)?;
        let shifts = verb == Verb::Add && matches!(parent, Tree::Array(_));
        if let Some(old) = child(parent, &self.last).filter(|_| !shifts) {
            *old = value;
            return Ok(());
        }
        match parent {
            Tree::Object(fields) if verb != Verb::Replace => drop(fields.insert(self.last.clone(), value)),
            Tree::Array(items) if verb != Verb::Replace => {
                let at = if self.last == "-" { Some(items.len()) } else { index(&self.last) };
                items.insert(at.filter(|at| *at <= items.len()).ok_or_else(|| self.missing())?, value);
            }
            _ => return Err(self.missing()),
        }
        Ok(())
    }
}

fn index(part: &str) -> Option<usize> {
    part.parse().ok().filter(|index: &usize| index.to_string() == part)
}

fn child<'a>(node: &'a mut Tree, part: &str) -> Option<&'a mut Tree> {
    match node {
        Tree::Object(fields) => fields.get_mut(part),
        Tree::Array(items) => items.get_mut(index(part)?),
        Tree::Closed(_) => None,
    }
}

fn sum(old: &Tree, step: &Param) -> Option<Param> {
    let (Tree::Closed(Param::Number(old)), Param::Number(step)) = (old, step) else { return None };
    Some(Param::Number((exact_number(old)? + exact_number(step)?).to_plain_string().into()))
}

impl Written {
    fn check(self) -> Result<(Path, Change), String> {
        let path = Path::parse(self.path)?;
        let change = match (self.op, self.value, self.from) {
            (verb @ (Verb::Add | Verb::Replace | Verb::Set), Some(value), None) => Change::Put(verb, value),
            (Verb::Remove, None | Some(Param::Null), None) => Change::Remove,
            (Verb::Incr, Some(step @ Param::Number(_)), None) => Change::Incr(step),
            (Verb::Move, None | Some(Param::Null), Some(from)) if path.text.starts_with(&format!("{from}/")) => {
                return Err("`move` cannot put a value inside itself".into());
            }
            (Verb::Move, None | Some(Param::Null), Some(from)) => Change::Move(Path::parse(from)?),
            (Verb::Move, ..) => return Err("`move` takes `from` and `path`".into()),
            (Verb::Remove, ..) => return Err("`remove` takes only `path`".into()),
            (Verb::Incr, ..) => return Err("`incr` takes `path`, and a number as `value`".into()),
            _ => return Err("`add`, `replace` and `set` take `path` and `value`".into()),
        };
        Ok((path, change))
    }
}

impl Patch {
    /// Reads a patch from `{"operations": […]}`, or from the array alone.
    pub fn parse(json: &str) -> Result<Self, String> {
        let written = match json.starts_with('[') {
            true => serde_json::from_str(json),
            false => serde_json::from_str(json).map(|body: Body| body.operations),
        };
        let written = written.map_err(|error| format!("the patch: {error}"))?;
        if !(1..=MAX_OPERATIONS).contains(&written.len()) {
            return Err(format!("a patch has 1 to {MAX_OPERATIONS} operations"));
        }
        written.into_iter().map(Written::check).collect::<Result<_, _>>().map(Self)
    }

    pub fn apply(&self, body: &str) -> Result<String, String> {
        let mut document = Tree::Closed(Param::Json(body.into()));
        for (path, change) in &self.0 {
            match change {
                Change::Put(verb, value) => path.put(&mut document, *verb, Tree::Closed(value.clone()))?,
                Change::Remove => drop(path.take(&mut document)?),
                Change::Move(from) => {
                    let value = from.take(&mut document)?;
                    path.put(&mut document, Verb::Add, value)?;
                }
                Change::Incr(step) => {
                    let unfit = || {
                        format!("`incr` needs a number, with an exponent within ±1000, at `{}`", excerpt(&path.text))
                    };
                    let old = child(path.parent(&mut document)?, &path.last);
                    let new = old.map_or(Some(step.clone()), |old| sum(old, step)).ok_or_else(unfit)?;
                    path.put(&mut document, Verb::Set, Tree::Closed(new))?;
                }
            }
        }
        Ok(document.to_json())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BEFORE: &str = r#"{"n":0.1,"a":[1,2],"o":{"a/b":1e400}}"#;

    fn patched(operation: &str) -> String {
        Patch::parse(&format!("[{{{operation}}}]"))
            .and_then(|patch| patch.apply(BEFORE))
            .unwrap_or_else(|problem| problem)
    }

    #[test]
    fn each_operation_changes_its_place_and_nothing_else() {
        for (operation, old, new) in [
            (r#""op":"add","path":"/a/1","value":9"#, "[1,2]", "[1,9,2]"),
            (r#""op":"add","path":"/a/-","value":null"#, "[1,2]", "[1,2,null]"),
            (r#""op":"add","path":"/n","value":[]"#, "0.1", "[]"),
            (r#""op":"set","path":"/a/1","value":9"#, "[1,2]", "[1,9]"),
            (r#""op":"set","path":"/a/2","value":9"#, "[1,2]", "[1,2,9]"),
            (r#""op":"replace","path":"/o/a~1b","value":"x""#, "1e400", r#""x""#),
            (r#""op":"remove","path":"/a/0""#, "[1,2]", "[2]"),
            (r#""op":"incr","path":"/n","value":0.2"#, "0.1", "0.3"),
            (r#""op":"incr","path":"/a/0","value":99999999999999999999"#, "[1,", "[100000000000000000000,"),
            (r#""op":"incr","path":"/o/new","value":-5"#, "1e400", r#"1e400,"new":-5"#),
            (r#""op":"move","from":"/n","path":"/a/0""#, r#""n":0.1,"a":["#, r#""a":[0.1,"#),
        ] {
            assert_eq!(patched(operation), BEFORE.replace(old, new), "{operation}");
        }
    }

    #[test]
    fn an_operation_that_does_not_fit_names_the_cause() {
        for (operation, cause) in [
            (r#""op":"add","path":"/a/3","value":9"#, "nothing at `/a/3`"),
            (r#""op":"add","path":"/a/01","value":9"#, "nothing at"),
            (r#""op":"add","path":"/x/y","value":9"#, "nothing at"),
            (r#""op":"set","path":"/n/y","value":9"#, "nothing at"),
            (r#""op":"replace","path":"/x","value":9"#, "nothing at"),
            (r#""op":"remove","path":"/a/2""#, "nothing at"),
            (r#""op":"incr","path":"/a","value":1"#, "needs a number"),
            (r#""op":"incr","path":"/n","value":"1""#, "a number as `value`"),
            (r#""op":"move","from":"/o","path":"/o/x""#, "inside itself"),
            (r#""op":"move","from":"/id","path":"/x""#, "id"),
            (r#""op":"set","path":"","value":1"#, "must start with"),
            (r#""op":"set","path":"/~2","value":1"#, "`~`"),
            (r#""op":"set","path":"/x""#, "take `path` and `value`"),
            (r#""op":"copy","path":"/x""#, "unknown variant"),
        ] {
            assert!(patched(operation).contains(cause), "{operation}: {}", patched(operation));
        }
    }
}
