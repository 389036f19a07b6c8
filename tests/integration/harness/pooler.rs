//! PgBouncer before a PostgreSQL server.

use super::database::direct;
use super::{Engine, PASSWORD, Server, eventually};
use std::process::{Child, Stdio};

pub struct Pooler {
    process: Child,
    /// Only lends its folder and its port.
    place: Server,
}

impl Pooler {
    /// `mode` is `session` or `transaction`, and may be followed by further lines of settings.
    pub async fn before(server: &Server, mode: &str) -> Self {
        let place = Server::in_empty_folder(Engine::Postgres);
        let users = place.write("users", &format!("\"app\" \"{PASSWORD}\"\n"));
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {}\n\
             unix_socket_dir =\nauth_type = md5\nauth_file = {users}\nignore_startup_parameters = extra_float_digits\n\
             default_pool_size = 50\npool_mode = {mode}\n",
            server.port, place.port
        );
        let settings = place.write("pgbouncer.ini", &settings);
        let process = place.command("pgbouncer").arg(settings).stderr(Stdio::null()).spawn().unwrap();
        eventually("the pooler answers", async || direct(&place.admin_url(), "SELECT 1").await.is_ok()).await;
        Self { process, place }
    }

    pub fn url(&self, database: &str) -> String {
        self.place.url(database)
    }
}

impl Drop for Pooler {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
