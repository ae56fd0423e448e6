//! A real nginx, with index pages, ranges and WebDAV.

use std::fs;
use std::path::PathBuf;

use crate::{Daemon, Sandbox, free_port};

/// Serves the sandbox's folder `www`.
pub struct Nginx {
    pub port: u16,
    log: PathBuf,
    _daemon: Daemon,
}

impl Nginx {
    pub fn start(sandbox: &Sandbox) -> Self {
        Self::with(sandbox, "", "")
    }

    /// `listen` follows the address, and `directives` go into the server's block.
    pub fn with(sandbox: &Sandbox, listen: &str, directives: &str) -> Self {
        let port = free_port();
        let (home, root) = (sandbox.path(format!("nginx-{port}")), sandbox.path("www"));
        fs::create_dir_all(&root).unwrap();
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"));
        let configuration = format!(
            "load_module /usr/lib/nginx/modules/ngx_http_dav_ext_module.so;
            daemon off; master_process off; pid pid; error_log stderr; events {{ worker_connections 1024; }}
            http {{
                log_format counted '$request_method $status $body_bytes_sent $connection $request_uri';
                access_log access.log counted; autoindex on; sendfile on; client_max_body_size 0; keepalive_requests 1000000; {}
                limit_conn_zone $server_port zone=all:1m;
                server {{
                    listen 127.0.0.1:{port} {listen}; root {}; index no-such-index;
                    dav_methods PUT DELETE MKCOL MOVE; {directives}
                }}
            }}",
            temporary.join(" "),
            root.display(),
        );
        let file = sandbox.write(home.join("nginx.conf"), configuration);
        let mut command = sandbox.command("nginx");
        command.args(["-e", "stderr", "-p"]).arg(&home).arg("-c").arg(file);
        Self {
            port,
            log: home.join("access.log"),
            _daemon: Daemon::serve(&mut command, &home.join("error.log"), port),
        }
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// The requests since the last call: method, status, bytes of the body, connection and path.
    pub fn take_requests(&self) -> Vec<Vec<String>> {
        // With its one thread, nginx has logged all that is over when it has closed this connection.
        let mut barrier = std::net::TcpStream::connect(("127.0.0.1", self.port)).unwrap();
        std::io::Write::write_all(&mut barrier, b"BARRIER / HTTP/1.0\r\n\r\n").unwrap();
        std::io::copy(&mut barrier, &mut std::io::sink()).unwrap();
        let log = fs::read(&self.log).unwrap();
        fs::write(&self.log, "").unwrap();
        let lines = String::from_utf8_lossy(&log);
        lines
            .lines()
            .filter(|line| !line.starts_with("BARRIER"))
            .map(|line| line.splitn(5, ' ').map(String::from).collect())
            .collect()
    }

    /// The bytes of files that it has sent since the last call.
    pub fn take_bytes_sent(&self) -> u64 {
        let sent = self
            .take_requests()
            .into_iter()
            .filter(|request| request[0] == "GET" && request[1].starts_with('2'));
        sent.map(|request| request[2].parse::<u64>().unwrap()).sum()
    }
}
