//! A listing that is not complete is not taken for one.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use restage_testkit::{Link, Nginx, Protocol, Reply, Sandbox, Scripted, Server, tree};

/// Answers as Pure-FTPd 1.0.50 does for a folder with more names than its limit. Debian cannot
/// install that server beside vsftpd.
fn pure_ftpd() -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let serve = |mut control: std::net::TcpStream| {
        let data = TcpListener::bind("127.0.0.1:0")?;
        let [high, low] = data.local_addr()?.port().to_be_bytes();
        let passive = format!("227 Entering Passive Mode (127,0,0,1,{high},{low})");
        write!(control, "220 Welcome to Pure-FTPd\r\n")?;
        for line in BufReader::new(control.try_clone()?).lines() {
            let reply = match line?.split(' ').next().unwrap_or_default() {
                "USER" | "PASS" => "230 Anonymous user logged in",
                "PWD" => "257 \"/\" is your current location",
                "CWD" => "250 OK. Current directory is /d",
                "TYPE" => "200 TYPE is now 8-bit binary",
                "FEAT" => "211-Extensions supported:\r\n MLST type*;size*;\r\n MLSD\r\n211 End.",
                "SIZE" | "MDTM" => "550 I can only retrieve regular files",
                "PASV" => &passive,
                "MLSD" => {
                    write!(control, "150 Accepted data connection\r\n")?;
                    write!(data.accept()?.0, "type=file;size=0; a\r\n")?;
                    "226 Output truncated to 1 matches"
                }
                _ => "500 Unknown command",
            };
            write!(control, "{reply}\r\n")?;
        }
        std::io::Result::Ok(())
    };
    std::thread::spawn(move || {
        listener
            .incoming()
            .flatten()
            .for_each(|control| drop(std::thread::spawn(move || serve(control))));
    });
    port
}

#[test]
fn an_ftp_listing_that_was_cut_short_is_an_error() {
    let (sandbox, port) = (Sandbox::new(), pure_ftpd());
    for source in ["d/", "d/*"] {
        sandbox
            .sh(&format!("restage cp 'ftp://127.0.0.1:{port}/{source}' out/"))
            .exits(1)
            .says("truncated");
    }
}

#[test]
fn an_ftp_folder_that_cannot_be_opened_is_not_empty() {
    let mut sandbox = Sandbox::new();
    let server =
        Server::behind(&mut sandbox, Protocol::Ftp, Link::NEAR, "anon_world_readable_only=YES");
    sandbox.sh("mkdir -p www/d/shut; touch www/d/a www/d/shut/b; chmod 711 www/d/shut").succeeds();
    sandbox.sh(&format!("restage cp {}/d/ out/", server.url)).exits(1).says("shut");
    assert!(sandbox.has("out/a"));
}

#[test]
fn webdav_behind_a_proxys_prefix_lists_all() {
    let mut sandbox = Sandbox::new();
    let server = Server::start(&mut sandbox, Protocol::WebDav);
    let proxy =
        Nginx::with(&sandbox, "", &format!("location /front/ {{ proxy_pass {}/; }}", server.url));
    sandbox.sh("mkdir -p www/d/d; echo a > www/d/a; echo b > www/d/d/b").succeeds();
    sandbox.sh(&format!("restage cp {}/front/d/ out/", proxy.url())).succeeds();
    assert_eq!(tree(&sandbox.path("out")), tree(&sandbox.path("www/d")));
}

#[test]
fn a_page_without_the_folders_files_is_no_listing() {
    let sandbox = Sandbox::new();
    for page in [
        "<html><form>Please log in</form></html>",
        "<html><title>Index of /d</title><script src='list.js'></script></html>",
        "<html><h1>Index of /d</h1><a href='a'>a</a><a href='?p=2'>2</a></html>",
        "<html><script src='app.js'></script><a href='/about'>About</a></html>",
        "<html><h1>Index of /d</h1><a href='a'>a</a><a href='?page=2'>next</a></html>",
        "<html><h1>Index of /d</h1><a href='a'>a</a><a hr",
    ] {
        let server = Scripted::start(move |request| match &*request.method {
            "PROPFIND" => Reply::new(405, ""),
            _ => {
                Reply::new(200, page).without("Content-Length").header("Content-Type", "text/html")
            }
        });
        sandbox.sh(&format!("restage cp {}/d/ out/", server.url())).exits(1).says("/d/");
    }
}

#[test]
fn a_subfolder_that_is_linked_without_its_slash_is_a_folder() {
    let sandbox = Sandbox::new();
    let page = r#"location = /d/ { default_type text/html; return 200 '<a href="a">a</a> <a href="sub">sub</a>'; }"#;
    let nginx = Nginx::with(&sandbox, "", page);
    sandbox.sh("mkdir -p www/d/sub; echo a > www/d/a; echo b > www/d/sub/b").succeeds();
    sandbox.sh(&format!("restage cp {}/d/ out/", nginx.url())).succeeds();
    assert_eq!(tree(&sandbox.path("out")), tree(&sandbox.path("www/d")));
}

#[test]
fn an_upload_through_a_proxys_prefix_gets_its_name() {
    for (protocol, header) in [
        (Protocol::Rclone, ""),
        (Protocol::Rclone, "proxy_set_header Host $http_host;"),
        (Protocol::WebDav, "proxy_set_header Host $http_host;"),
    ] {
        let mut sandbox = Sandbox::new();
        let server = Server::start(&mut sandbox, protocol);
        let proxy = Nginx::with(
            &sandbox,
            "",
            &format!("location /front/ {{ proxy_pass {}/; {header} }}", server.url),
        );
        sandbox.sh(&format!("echo a > a; restage cp a {}/front/a", proxy.url())).succeeds();
        assert!(sandbox.text("www/a") == "a\n" && !sandbox.has("www/front/a"));
    }
}

#[test]
fn neither_a_listing_in_json_nor_a_login_page_is_taken_for_the_data() {
    let sandbox = Sandbox::new();
    let rules = "autoindex_format json; location = /d/f.tgz { return 302 /login; }
        location = /login { default_type text/html; return 200 'Please log in'; }";
    let nginx = Nginx::with(&sandbox, "", rules);
    sandbox.write("www/d/f.tgz", "data");
    sandbox.sh(&format!("restage cp {}/d/ out/", nginx.url())).exits(1).says("no listing");
    sandbox.sh(&format!("restage cp {}/d/f.tgz out/", nginx.url())).exits(1).says("/login");
    sandbox.sh(&format!("restage cp {}/d/ list.json", nginx.url())).succeeds();
}

#[test]
fn rclones_page_of_an_empty_folder_is_a_listing() {
    let (sandbox, port) = (Sandbox::new(), restage_testkit::free_port());
    sandbox.sh("mkdir -p www/d/empty; touch www/d/a").succeeds();
    let mut rclone = sandbox.command("rclone");
    rclone.args(["serve", "http", "www", "--addr", &format!("127.0.0.1:{port}")]);
    let _server = restage_testkit::Daemon::serve(&mut rclone, &sandbox.path("log"), port);
    sandbox.sh(&format!("restage cp http://127.0.0.1:{port}/d/ out/")).succeeds();
    assert_eq!(tree(&sandbox.path("out")), tree(&sandbox.path("www/d")));
}
