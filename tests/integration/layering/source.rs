//! Reads the runtime's source as text, closely enough to tell what each file imports.

use std::path::{Path, PathBuf};

pub struct File {
    /// Below `runtime/`.
    pub path: PathBuf,
    /// Without comments.
    pub code: String,
}

impl File {
    /// Its module's path, such as `["shards", "pool"]`.
    pub fn module(&self) -> Vec<String> {
        let path = self.path.with_extension("");
        path.iter().map(|part| part.to_str().unwrap().to_owned()).filter(|part| part != "mod").collect()
    }

    pub fn is_under(&self, places: &[&str]) -> bool {
        places.iter().any(|place| self.path.starts_with(place))
    }

    /// The code without its unit tests.
    pub fn production_code(&self) -> &str {
        let is_test = |part: &String| ["tests", "conformance", "fuzzing"].contains(&part.as_str());
        if self.module().iter().any(is_test) {
            ""
        } else {
            self.code.split("#[cfg(test)]\nmod tests {").next().unwrap()
        }
    }
}

fn collect(root: &Path, path: &Path, files: &mut Vec<File>) {
    if path.is_dir() {
        std::fs::read_dir(path).unwrap().for_each(|entry| collect(root, &entry.unwrap().path(), files));
    } else if path.extension().is_some_and(|extension| extension == "rs") {
        let text = std::fs::read_to_string(path).unwrap();
        let code = Vec::from_iter(text.lines().filter(|line| !line.trim_start().starts_with("//"))).join("\n");
        files.push(File { path: path.strip_prefix(root).unwrap().into(), code });
    }
}

/// All but `lib.rs` and `main.rs`.
pub fn runtime() -> Vec<File> {
    let (root, mut files) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("runtime"), Vec::new());
    collect(&root, &root, &mut files);
    files.retain(|file| !file.is_under(&["lib.rs", "main.rs"]));
    files
}

fn is_name_char(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// Reads one path, such as `a::{b, c::d}`, from the start of `text`, and adds each path that it stands for.
fn expand(text: &mut &str, mut prefix: Vec<String>, paths: &mut Vec<Vec<String>>) {
    loop {
        if let Some(rest) = text.strip_prefix('{') {
            *text = rest.trim_start();
            while !text.starts_with('}') {
                expand(text, prefix.clone(), paths);
                *text = text[text.find([',', '}']).unwrap()..].trim_start_matches(',').trim_start();
            }
            *text = &text[1..];
            return;
        }
        let (name, rest) = text.split_at(text.find(|c| !is_name_char(c)).unwrap_or(text.len()));
        prefix.extend((!["", "self"].contains(&name)).then(|| name.to_owned()));
        *text = rest.strip_prefix("::").unwrap_or(rest);
        if !rest.starts_with("::") {
            return paths.push(prefix);
        }
    }
}

/// The paths in `code` that start with the name `root`.
pub fn paths_from(root: &str, code: &str) -> Vec<Vec<String>> {
    let mut paths = Vec::new();
    for (start, _) in code.match_indices(&format!("{root}::")) {
        if !code[..start].ends_with(|c| is_name_char(c) || c == ':') {
            expand(&mut &code[start..], Vec::new(), &mut paths);
        }
    }
    paths
}

pub fn has_word(code: &str, word: &str) -> bool {
    let stands_alone =
        |(at, _)| !code[..at].ends_with(is_name_char) && !code[at + word.len()..].starts_with(is_name_char);
    code.match_indices(word).any(stands_alone)
}

#[test]
fn nested_imports_are_expanded() {
    let paths = paths_from("super", "use super::{self, a::{B as C, d}, E};\nlet x = not_super::f(super::super::G);");
    let paths = Vec::from_iter(paths.iter().map(|path| path.join("::")));
    assert_eq!(paths, ["super", "super::a::B", "super::a::d", "super::E", "super::super::G"]);
}
