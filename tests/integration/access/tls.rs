//! Serving over TLS, and the warning without it.

use crate::harness::operating::http_client;
use crate::harness::{Cluster, Engine};

/// Gives a client that trusts it.
pub fn write_certificate(cluster: &Cluster, name: &str) -> reqwest::Client {
    let made = rcgen::generate_simple_self_signed([name.into()]).unwrap();
    std::fs::write(cluster.path("cert.pem"), made.cert.pem()).unwrap();
    std::fs::write(cluster.path("key.pem"), made.signing_key.serialize_pem()).unwrap();
    http_client([reqwest::Certificate::from_der(made.cert.der()).unwrap()])
}

#[tokio::test]
async fn it_serves_over_tls_and_takes_a_new_certificate_at_a_reload() {
    let mut cluster = Cluster::prepare(&[Engine::Sqlite; 2], "tls = { cert = 'cert.pem', key = 'key.pem' }").await;
    assert!(cluster.cli(&["serve"]).1.contains("[tls]: cannot read"));
    let first = write_certificate(&cluster, "127.0.0.1");
    cluster.start().await;
    let address = cluster.api.address.clone();
    let works = async |client: &reqwest::Client, scheme: &str| {
        client.get(format!("{scheme}://{address}/health")).header("connection", "close").send().await.is_ok()
    };
    assert!(works(&first, "https").await && !works(&first, "http").await);
    assert!(cluster.log().contains("listening on https://"));

    let key = std::fs::read(cluster.path("key.pem")).unwrap();
    write_certificate(&cluster, "127.0.0.1");
    std::fs::write(cluster.path("key.pem"), key).unwrap();
    assert!(cluster.cli(&["reload"]).1.contains("key.pem cannot be used with"));
    assert!(cluster.cli(&["check"]).1.contains("key.pem cannot be used with"));
    assert!(works(&first, "https").await);
    let second = write_certificate(&cluster, "127.0.0.1");
    cluster.run(&["reload"]);
    assert!(works(&second, "https").await && !works(&first, "https").await);

    write_certificate(&cluster, "db.example.com");
    cluster.run(&["reload"]);
    cluster.run(&["sql", "SELECT 1"]);
    cluster.run(&["bench", "--clients", "1", "--seconds", "1", "--rounds", "1"]);
    std::fs::write(cluster.path("data/certificate.der"), rcgen::generate_simple_self_signed([]).unwrap().cert.der())
        .unwrap();
    assert!(cluster.cli(&["status"]).1.contains("another certificate"));
    cluster.config.clear();
    cluster.start().await;
    cluster.run(&["status"]);
}

#[tokio::test]
async fn listening_beyond_loopback_without_tls_gets_a_warning() {
    let mut cluster = Cluster::prepare(&[Engine::Sqlite], "").await;
    write_certificate(&cluster, "127.0.0.1");
    let shard = "shards = [{ id = 'a', url = 'sqlite://a.db' }]";
    // `check` gives the server's own warning, and listens nowhere.
    for (listen, tls, warns) in [
        ("0.0.0.0:0", "", true),
        ("[::]:0", "", true),
        ("localhost:0", "", false),
        ("0.0.0.0:0", "tls = { cert = 'cert.pem', key = 'key.pem' }", false),
    ] {
        cluster.whole_config = Some(format!("server.listen = '{listen}'\n{shard}\n{tls}"));
        assert_eq!(cluster.run(&["check"]).contains("beyond loopback"), warns, "{listen} {tls}");
    }
}
