//! What we know of the engines' built-in functions. Any other function may be an aggregate, may
//! write, and may answer differently on each shard.

use super::script::Script;
use crate::error::excerpt;
use sqlparser::tokenizer::Token;
use std::collections::HashMap;
use std::ops::Range;
use std::sync::LazyLock;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FunctionKind {
    /// The answer depends on the arguments alone.
    Pure,
    /// Reads a clock, randomness or the server's identity.
    Volatile,
    Aggregate,
    /// Reads what an earlier statement left on the connection.
    SessionState,
    /// Outlives the transaction, controls the connection, or runs SQL that we cannot see.
    Forbidden,
    Unknown,
}

const PURE: &str = "abs acos age array array_append array_cat array_length array_position array_remove \
    array_to_string ascii asin atan atan2 bin_to_uuid bit_length btrim cardinality cbrt ceil ceiling char char_length \
    character_length chr coalesce concat concat_ws conv convert_from convert_to cos crc32 date date_add date_bin \
    date_format date_part date_sub date_trunc datediff datetime day dayofmonth dayofweek dayofyear decode degrees div \
    elt encode exp field find_in_set floor format from_base64 from_unixtime generate_series glob greatest hex hour if \
    ifnull iif initcap instr isfinite isnull json json_array json_array_elements json_array_elements_text \
    json_array_length json_build_array json_build_object json_contains json_each json_each_text json_extract \
    json_extract_path_text json_insert json_keys json_length json_merge_patch json_object json_patch json_query \
    json_quote json_remove json_replace json_set json_tree json_type json_typeof json_unquote json_valid json_value \
    jsonb_array_elements jsonb_array_elements_text jsonb_array_length jsonb_build_array jsonb_build_object jsonb_each \
    jsonb_each_text jsonb_extract_path_text jsonb_insert jsonb_object_keys jsonb_path_exists jsonb_path_query \
    jsonb_pretty jsonb_set jsonb_strip_nulls jsonb_typeof last_day lcase least left length like ln locate log log10 \
    log2 lower lpad ltrim make_date make_interval make_timestamp md5 mid minute mod month nullif numeric octet_length \
    pg_typeof pi pow power printf quarter quote radians regexp_instr regexp_like regexp_match regexp_replace \
    regexp_substr repeat replace reverse right round row row_to_json rpad rtrim second sha1 sha2 sha256 sign sin \
    split_part sqrt starts_with str_to_date string_to_array strpos substr substring substring_index tan time \
    timestamp timestampadd timestampdiff timezone to_base64 to_char to_date to_hex to_json to_jsonb to_number \
    to_timestamp to_tsquery to_tsvector translate trim trunc truncate typeof ucase unhex unicode unnest upper \
    uuid_to_bin value values varying week weekday year zeroblob \
    cume_dist dense_rank first_value grouping lag last_value lead nth_value ntile percent_rank rank row_number \
    adddate addtime array_dims array_lower array_positions array_prepend array_replace array_upper bit_count convert_tz \
    dayname format_type from_days gcd json_array_append json_contains_path json_extract_path json_search json_strip_nulls \
    jsonb_extract_path jsonb_path_query_array jsonb_path_query_first justify_days justify_hours justify_interval lcm \
    make_time make_timestamptz makedate maketime microsecond monthname num_nonnulls num_nulls ord overlay \
    plainto_tsquery position regexp_count regexp_matches regexp_split_to_array scale sec_to_time soundex space strcmp \
    subdate subtime time_format time_to_sec timediff to_days trim_scale ts_rank websearch_to_tsquery weekofyear \
    width_bucket yearweek";
const VOLATILE: &str = "clock_timestamp curdate current_catalog current_database current_date current_schema \
    current_setting current_time current_timestamp current_user curtime database gen_random_uuid julianday localtime \
    localtimestamp now pg_sleep rand random randomblob session_user sleep sqlite_version statement_timestamp strftime \
    sysdate timeofday transaction_timestamp unix_timestamp unixepoch user utc_date utc_time utc_timestamp uuid \
    uuid_generate_v4 uuid_short version";
const AGGREGATE: &str = "array_agg avg bit_and bit_or bit_xor bool_and bool_or corr count every group_concat json_agg \
    json_arrayagg json_group_array json_group_object json_object_agg json_objectagg jsonb_agg jsonb_object_agg max min \
    jsonb_group_array jsonb_group_object median mode percentile percentile_cont percentile_disc std stddev stddev_pop stddev_samp string_agg sum total var_pop var_samp variance";
const SESSION_STATE: &str =
    "changes currval found_rows last_insert_id last_insert_rowid lastval row_count total_changes";
const FORBIDDEN: &str = "cursor_to_xml database_to_xml database_to_xml_and_xmlschema dblink dblink_connect dblink_exec \
    dblink_send_query fts3_tokenizer get_lock lo_export lo_import load_extension load_file pg_advisory_lock \
    pg_advisory_lock_shared pg_advisory_unlock pg_advisory_unlock_all pg_advisory_unlock_shared pg_cancel_backend \
    pg_ls_dir pg_promote pg_read_binary_file pg_read_file pg_reload_conf pg_terminate_backend pg_try_advisory_lock \
    pg_try_advisory_lock_shared query_to_xml query_to_xml_and_xmlschema release_all_locks release_lock schema_to_xml \
    schema_to_xml_and_xmlschema set_config table_to_xml table_to_xml_and_xmlschema ts_rewrite ts_stat";

pub const RANDOM: [&str; 7] =
    ["gen_random_uuid", "rand", "random", "randomblob", "uuid", "uuid_generate_v4", "uuid_short"];

/// Functions that need no parentheses.
const BARE: [&str; 5] = ["current_date", "current_time", "current_timestamp", "localtime", "localtimestamp"];

/// `name` is in lower case.
pub fn kind_of(name: &str) -> FunctionKind {
    static KINDS: LazyLock<HashMap<&str, FunctionKind>> = LazyLock::new(|| {
        use FunctionKind::*;
        let lists = [
            (PURE, Pure),
            (VOLATILE, Volatile),
            (AGGREGATE, Aggregate),
            (SESSION_STATE, SessionState),
            (FORBIDDEN, Forbidden),
        ];
        lists.into_iter().flat_map(|(names, kind)| names.split(' ').map(move |name| (name, kind))).collect()
    });
    match KINDS.get(name) {
        Some(kind) => *kind,
        None if name.starts_with("pragma_") => FunctionKind::Forbidden,
        None => FunctionKind::Unknown,
    }
}

/// Says whether a word of some code may give another value the next time. `is_called` says that a parenthesis follows it.
pub fn is_volatile(word: &str, is_called: bool) -> bool {
    BARE.contains(&word)
        || word == "now"
        || (is_called && (word == "nextval" || kind_of(word) == FunctionKind::Volatile))
}

/// Says whether an engine may read a text as a time that depends on its clock.
pub fn is_moment(text: &str) -> bool {
    let first = text.trim_start().split([' ', '+', '-']).next().unwrap_or_default();
    text.len() < 40 && ["now", "today", "tomorrow", "yesterday"].iter().any(|word| first.eq_ignore_ascii_case(word))
}

/// Finds the clock reads that are not plain calls: `CURRENT_DATE`, `'now'`, and SQLite's `date()`.
pub(super) fn hidden_clock(script: &Script, within: Range<usize>) -> Option<String> {
    let tokens: Vec<_> = script.significant(within).map(|(_, token)| token).collect();
    (0..tokens.len()).find_map(|index| match &tokens[index..] {
        [Token::SingleQuotedString(text) | Token::EscapedStringLiteral(text), ..] if is_moment(text) => {
            Some(format!("'{text}'"))
        }
        [Token::DollarQuotedString(quoted), ..] if is_moment(&quoted.value) => Some(format!("'{}'", quoted.value)),
        [Token::Word(word), rest @ ..] if word.quote_style.is_none() => {
            let name = word.value.to_lowercase();
            let empty_call = matches!(rest, [Token::LParen, Token::RParen, ..]);
            (BARE.contains(&&*name) || (empty_call && ["date", "time", "datetime"].contains(&&*name))).then_some(name)
        }
        _ => None,
    })
}

pub(super) fn function_name(name: &sqlparser::ast::ObjectName) -> String {
    let parts = name.0.iter().filter_map(|part| part.as_ident()).map(|ident| excerpt(&ident.value).to_lowercase());
    parts.skip_while(|part| part == "pg_catalog").collect::<Vec<_>>().join(".")
}

impl Script {
    /// The words among these tokens that a parenthesis follows, as it does a function's name.
    pub fn called(&self, tokens: Range<usize>) -> impl Iterator<Item = String> {
        let is_call = |token: usize| self.next(token).is_some_and(|next| self.is(next, "("));
        tokens.filter_map(move |token| self.word(token).filter(|_| is_call(token)))
    }

    /// The first call among these tokens that may answer differently the next time.
    pub fn volatile_in(&self, tokens: Range<usize>) -> Option<String> {
        let volatile = self.called(tokens.clone()).find(|name| kind_of(name) == FunctionKind::Volatile);
        volatile.map(|name| name + "()").or_else(|| hidden_clock(self, tokens))
    }
}

/// Whether a column's default gives the same value on every shard.
pub fn is_constant(default: &str) -> bool {
    let Ok(script) = Script::new(default) else { return false };
    let tokens: Vec<_> = script.significant(script.all()).map(|(_, token)| token).collect();
    let impure_call = |pair: &[&Token]| match pair {
        [Token::Word(word), Token::LParen] => kind_of(&word.value.to_lowercase()) != FunctionKind::Pure,
        _ => false,
    };
    hidden_clock(&script, script.all()).is_none() && !tokens.windows(2).any(impure_call)
}
