//! Files as people save them load as the clean one does, or are refused with the place and the remedy.

use crate::harness::{Cluster, Engine, Reply};
use serde_json::{Value, json};

const CLEAN: &str = "id,full_name,total,born\n1,\"Zoë, €\",1234.50,2026-01-31\n2,,-0.25,2026-02-01\n";

async fn start() -> Cluster {
    let schema = "CREATE TABLE t (id INT PRIMARY KEY, full_name TEXT, total NUMERIC(10,3), born DATE)";
    Cluster::new(&[Engine::Sqlite; 2], "tables.t = { key = 'id', strategy = 'modulo' }", schema).await
}

async fn import(cluster: &Cluster, settings: &str, file: impl Into<Vec<u8>>) -> (Reply, Value) {
    let request = cluster.api.posting(&format!("/v1/tables/t/import?{settings}"), "").body(file.into());
    let (reply, rows) =
        (cluster.api.send(request).await.unwrap(), cluster.api.rows("SELECT * FROM t ORDER BY id").await);
    cluster.api.sql("DELETE FROM t", json!([])).await.ok();
    (reply, rows)
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[tokio::test]
async fn every_way_to_save_a_file_gives_the_same_rows() {
    let (cluster, marked) = (start().await, format!("\u{feff}{CLEAN}"));
    let with = |delimiter| CLEAN.replace(", €", "\0").replace(',', delimiter).replace('\0', ", €");
    let european = with(";")
        .replace("1234.50", "1.234,50")
        .replace("0.25", "0,25")
        .replace("2026-01-31", "31.01.2026")
        .replace("2026-02-01", "01.02.2026");
    let json = "{\"ID\": 1, \"full_name\": \"Zoë, €\", \"total\": 1234.5, \"born\": \"2026-01-31\"}\r\n\r\n{\"id\": 2, \"total\": \"-0.25\", \"born\": \"2026-02-01\"}";
    let files: [(&str, Vec<u8>); _] = [
        ("", CLEAN.into()),
        ("", marked.clone().into()),
        ("", utf16(&marked, u16::to_le_bytes)),
        ("", utf16(&marked, u16::to_be_bytes)),
        ("", utf16(&with("\t"), u16::to_le_bytes)),
        ("", encoding_rs::WINDOWS_1252.encode(CLEAN).0.into()),
        ("encoding=iso-8859-15", encoding_rs::ISO_8859_15.encode(CLEAN).0.into()),
        ("", with(";").into()),
        ("", with(", ").into()),
        ("ignore=Note", CLEAN.replace('\n', ",note\n").into()),
        ("", format!("sep=;\n{}", with(";")).into()),
        ("", CLEAN.replace('\n', "\r\n").into()),
        ("", CLEAN.replace('\n', "\r").into()),
        ("", CLEAN.trim_end().into()),
        ("", CLEAN.replace('\n', "\n\n,,,\n \n").into()),
        ("", CLEAN.replace('\n', ",,\n").into()),
        ("", format!("Total,,,\nMade in January, by us\n\n{CLEAN}").into()),
        ("", CLEAN.replace("id,full_name,total", " ID ,Full Name,TOTAL").into()),
        ("", CLEAN.replace("1234.50", "\"1,234.50\"").replace("2026-01-31", " 1/31/2026").into()),
        ("null=NULL", CLEAN.replace(",,", ",NULL,").into()),
        ("decimal=comma&date_order=dmy", european.into()),
        ("", json.into()),
        ("", utf16(&format!("\u{feff}{json}"), u16::to_le_bytes)),
    ];
    for (settings, file) in files {
        let shown = String::from_utf8_lossy(&file).into_owned();
        let (reply, rows) = import(&cluster, settings, file).await;
        assert_eq!(
            rows,
            json!([[1, "Zoë, €", "1234.500", "2026-01-31"], [2, null, "-0.250", "2026-02-01"]]),
            "{shown}\n{}",
            reply.text
        );
    }
}

#[tokio::test]
async fn a_guess_of_the_encoding_is_told_and_can_be_overruled() {
    let (cluster, file) = (start().await, &b"id,full_name\n1,Wa\xb3\xeasa\n"[..]);
    assert_eq!(
        import(&cluster, "", file).await.0.ok()["notes"],
        json!(["the file is not UTF-8, and was read as Windows-1252"])
    );
    assert_eq!(import(&cluster, "encoding=windows-1250", file).await.1[0][1], "Wałęsa");
}

#[tokio::test]
async fn what_could_be_misread_is_refused_with_its_line_its_column_and_the_remedy() {
    let cluster = start().await;
    let files: [(&[u8], _); _] = [
        (
            b"id,born\r\n\r\n1,2026-01-01\r\n2,01/02/2026",
            "line 4, column `born`: `01/02/2026` may be 2026-02-01 or 2026-01-02; say which with --date-order dmy or mdy",
        ),
        (
            b"id;full_name;total\n1;\"a\nb\";1\n2;c;12,50",
            "line 4, column `total`: `12,50` seems to have a decimal comma; if so, give --decimal comma",
        ),
        (b"id;total\n1;1.234", "line 2, column `total`: `1.234` may be 1.234 or 1234; say which with --decimal"),
        (b"id\n1.000", "line 2, column `id`: `1.000` may be"),
        (b"id,total\n1,12,50", "line 2: cell 3, `50`, has no column"),
        (b"id,total\n1,0.0001", "line 2, column `total`"),
        (b"id,total\n1,N/A", "--null N/A"),
        (b"id,total\n1,2\n3", "line 3: it has only 1 of the header's 2 cells"),
        (b"id,full_name\n1,\"open\n2,b\n", "line 2: a quote is not closed"),
        (b"id,full_name\n1,\xc3\xa9\n2,\xe9\n", "line 2, column `full_name`: the text is neither"),
        (b"id,full_name\n1,\xe9\n2,\xc3\xa9\n", "line 3, column `full_name`: the text is neither"),
        (b"id,full_name\n1,\xcf\xf0\xe8\xe2\xe5\xf2\n", "--encoding NAME"),
        (b"id,full_name\n1,\xb1\xb1\xbe\xa9\n", "--encoding NAME"),
        (
            b"id,born\n1,13/02/2026\n2,02/14/2026",
            "line 3, column `born`: `02/14/2026` has its day and month in another order",
        ),
        (b"id,totl\n1,2", "line 1: `totl` is not a column"),
        (b"id,ID\n1,2", "named twice"),
        (b"total\n1", "must have its shard key `id`"),
        (b"1,2\n3,4", "needs a header"),
        (b"7,x,1\nid,full_name,total\n1,a,1", "line 1: this looks like a row"),
        (b"", "empty"),
        (b"PK\x03\x04....", "a workbook"),
        (b"{\"id\": 1}\n{\"id\": 2, \"id\": 3}", "line 2: the column `id` is named twice"),
        (b"{\"id\": 1}\n{\"id\": 2", "line 2: the row is not valid JSON"),
        (b"[{\"id\": 1},", "not closed"),
    ];
    for (file, cause) in files {
        let (reply, rows) = import(&cluster, "", file).await;
        let message = reply.body["error"]["message"].as_str().unwrap_or_default();
        assert!(reply.status == 400 && message.contains(cause) && rows == json!([]), "no `{cause}` in {}", reply.text);
    }
    cluster.api.post("/v1/tables/shardwright_commits/import", "txn\n1").await.refused(400, "reserved_name", "");
    cluster.api.post("/v1/tables/t;--/import", "id\n1").await.refused(400, "unknown_table", "t;--");
    cluster.api.post("/v1/tables/t/import?delimeter=;", "id\n1").await.refused(400, "invalid_request", "delimeter");
}
