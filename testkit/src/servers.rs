//! A real server for each protocol, each behind a relay, serving the sandbox's folder `www`.

use crate::{Daemon, Link, Nginx, Relay, Sandbox, certificate, free_port};

/// For FTP's data. Servers that run at the same time share it, each taking what is free.
const DATA_PORTS: std::ops::RangeInclusive<u16> = 31_000..=31_299;

/// `scripts/test` puts here what Debian cannot install.
const TOOLS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/tools");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Http,
    WebDav,
    /// `rclone serve webdav`, which deletes the destination of a `MOVE` before it looks for the source.
    Rclone,
    /// XRootD's HTTP, which needs headers in their usual capitals and tells no version of a file.
    Xrootd,
    /// The same server in its own protocol.
    Root,
    /// The rclone program, with a remote that leads to nginx's WebDAV.
    RcloneRemote,
    /// Apache with `mod_dav`.
    Apache,
    Ssh,
    Libssh2,
    /// This is vsftpd.
    Ftp,
    ProFtpd,
    PureFtpd,
    /// With TLS, demanding that data connections resume its session.
    Ftps,
    /// Without `REST`, and naming a wrong address for data as from behind NAT.
    BareFtp,
    GridFtp,
    /// The shipped tool, with its scheme changed to `ftp` so that no grid certificates are needed.
    Gsiftp,
    Chirp,
    S3,
}

pub struct Server {
    pub protocol: Protocol,
    /// Of `www`, through the relay and without a final slash.
    pub url: String,
    /// `HOST:PORT` through the relay.
    pub address: String,
    pub port: u16,
    pub relay: Relay,
    _daemon: (Option<Daemon>, Option<Nginx>),
}

impl Server {
    pub fn start(sandbox: &mut Sandbox, protocol: Protocol) -> Self {
        Self::behind(sandbox, protocol, Link::NEAR, "")
    }

    /// `extra` goes into the server's configuration.
    pub fn behind(sandbox: &mut Sandbox, protocol: Protocol, link: Link, extra: &str) -> Self {
        use Protocol::*;
        sandbox.sh("mkdir -p -m 777 www").succeeds();
        let (mut port, www) = (free_port(), sandbox.path("www").display().to_string());
        let host = std::net::Ipv4Addr::new(127, 1 + (port >> 8) as u8, port as u8, 2);
        let (mut daemon, mut nginx) = (None, None);
        let mut serve = |sandbox: &Sandbox, line: String| {
            daemon = Some(Daemon::serve(
                sandbox.command("bash").args(["-c", &format!("exec {line}")]),
                &sandbox.path(format!("server-{port}.log")),
                port,
            ));
        };
        let as_nobody = if rustix::process::geteuid().is_root() {
            "setpriv --reuid 65534 --regid 65534 --clear-groups"
        } else {
            ""
        };
        let (first, last) = DATA_PORTS.into_inner();
        match protocol {
            Http => nginx = Some(Nginx::with(sandbox, "", extra)),
            WebDav | RcloneRemote => {
                nginx = Some(Nginx::with(
                    sandbox,
                    "",
                    &format!("autoindex off; dav_ext_methods PROPFIND OPTIONS; {extra}"),
                ))
            }
            Rclone => serve(
                sandbox,
                format!(
                    "rclone serve webdav {www} --addr 127.0.0.1:{port} --dir-cache-time 0 {extra}"
                ),
            ),
            Xrootd | Root => {
                own_network(sandbox);
                let home = sandbox.path("xrootd").display().to_string();
                sandbox.sh("mkdir -p -m 777 xrootd").succeeds();
                let settings = format!(
                    "xrd.port {port}\nxrd.protocol http:{port} libXrdHttp.so\nall.export /\noss.localroot {www}\n\
                     all.adminpath {home}\nall.pidpath {home}\n{extra}\n"
                );
                let file = sandbox.write("xrootd.conf", settings);
                serve(sandbox, format!("{as_nobody} xrootd -I v4 -c {}", file.display()));
            }
            Apache => {
                let line = apache(sandbox, port, extra);
                serve(sandbox, format!("{as_nobody} {line}"));
            }
            ProFtpd => serve(sandbox, proftpd(sandbox, port, extra)),
            PureFtpd => serve(sandbox, pure_ftpd(sandbox, &host.to_string(), port, extra)),
            Ssh | Libssh2 => {
                let line = sshd(sandbox, &host.to_string(), port, extra);
                serve(sandbox, line);
                if protocol == Libssh2 {
                    sandbox.write(
                        ".config/restage/config.yaml",
                        "transfer: {retries: 3, retry_delay: 10ms, ssh: libssh2}",
                    );
                }
            }
            Ftp | Ftps | BareFtp => {
                let variant = match protocol {
                    Ftps => {
                        let (certificate, key) = certificate(sandbox, &host.to_string());
                        sandbox.set("SSL_CERT_FILE", sandbox.path("ca.pem"));
                        let files = format!(
                            "rsa_cert_file={} rsa_private_key_file={}",
                            certificate.display(),
                            key.display()
                        );
                        format!(
                            "ssl_enable=YES allow_anon_ssl=YES force_anon_data_ssl=YES require_ssl_reuse=YES ssl_ciphers=HIGH {files}"
                        )
                    }
                    BareFtp => "cmds_denied=REST pasv_address=127.255.0.9".into(),
                    _ => format!("pasv_address={host}"),
                };
                let settings = format!(
                    "listen=YES listen_address=127.0.0.1 listen_port={port} run_as_launching_user=YES anonymous_enable=YES anon_root={www} \
                     write_enable=YES anon_upload_enable=YES anon_mkdir_write_enable=YES anon_other_write_enable=YES anon_umask=022 \
                     anon_world_readable_only=NO seccomp_sandbox=NO isolate=NO isolate_network=NO pasv_min_port={first} pasv_max_port={last} \
                     {variant} {extra}"
                );
                let file = sandbox.write(
                    "vsftpd.conf",
                    settings.split_whitespace().map(|line| format!("{line}\n")).collect::<String>(),
                );
                serve(sandbox, format!("vsftpd {}", file.display()));
            }
            GridFtp | Gsiftp => {
                own_network(sandbox);
                let interfaces = "-control-interface 127.0.0.1 -data-interface 127.0.0.1";
                serve(
                    sandbox,
                    format!(
                        "{as_nobody} globus-gridftp-server -aa -disable-usage-stats -no-detach {interfaces} -p {port}"
                    ),
                );
                sandbox.write_program(
                    "bin/globus-url-copy",
                    "exec /usr/bin/globus-url-copy \"${@/#gsiftp:/ftp:}\"",
                );
                sandbox.add_to_path(&sandbox.path("bin"));
            }
            Chirp => {
                sandbox.write(
                    "acl",
                    "address:127.0.0.1 rwldapx\nhostname:* rwldapx\nunix:* rwldapx\n",
                );
                sandbox.sh("mkdir -p -m 777 chirp").succeeds();
                // Without -u it would announce itself to a public catalog.
                serve(
                    sandbox,
                    format!(
                        "{as_nobody} chirp_server -u 127.0.0.1 -I 127.0.0.1 -p {port} -r {www} -A $HOME/acl -y chirp {extra}"
                    ),
                );
            }
            S3 => {
                serve(sandbox, format!("{TOOLS}/bin/moto_server -H 127.0.0.1 -p {port}"));
                sandbox.sh(&format!("curl -sf -X PUT http://127.0.0.1:{port}/bucket")).succeeds();
                sandbox.write(
                    ".aws/credentials",
                    "[default]\naws_access_key_id = key\naws_secret_access_key = secret\n",
                );
                sandbox.set("AWS_ENDPOINT_URL", format!("http://{host}:{port}"));
            }
        }
        port = nginx.as_ref().map_or(port, |nginx| nginx.port);
        // XRootD has its port on all addresses.
        let front = if matches!(protocol, Xrootd | Root) { free_port() } else { port };
        let address = format!("{host}:{front}");
        let url = match protocol {
            Http | WebDav | Rclone | Xrootd | Apache => format!("http://{address}"),
            Root => format!("root://{address}/"),
            RcloneRemote => {
                let remote = format!("[lab]\ntype = webdav\nurl = http://{address}\n");
                sandbox.write(".config/rclone/rclone.conf", remote);
                "rclone://lab".into()
            }
            Ssh | Libssh2 => format!("sftp://{address}{www}"),
            Ftp | BareFtp | ProFtpd | PureFtpd => format!("ftp://{address}"),
            Ftps => format!("ftps://{address}"),
            GridFtp => format!("ftp://{address}/{www}"),
            Gsiftp => format!("gsiftp://{address}{www}"),
            Chirp => format!("chirp://{address}"),
            S3 => "s3://bucket".into(),
        };
        let data_ports =
            DATA_PORTS.filter(|_| matches!(protocol, Ftp | Ftps | BareFtp | ProFtpd | PureFtpd));
        let ports: Vec<_> = data_ports.map(|port| (port, port)).chain([(front, port)]).collect();
        Self {
            protocol,
            url,
            address,
            port,
            relay: Relay::between(host, &ports, link),
            _daemon: (daemon, nginx),
        }
    }
}

/// Gives its command line.
fn apache(sandbox: &Sandbox, port: u16, extra: &str) -> String {
    sandbox.sh("mkdir -p -m 777 apache").succeeds();
    let (home, www) = (sandbox.path("apache"), sandbox.path("www"));
    let modules = ["mpm_event", "authz_core", "dav", "dav_fs"]
        .map(|name| format!("LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n"));
    let settings = format!(
        "{}ServerName test\nListen 127.0.0.1:{port}\nPidFile pid\nErrorLog log\nDefaultRuntimeDir .\nDavLockDB locks\n\
         DocumentRoot {1}\n<Directory {1}>\nDav On\n</Directory>\n{extra}\n",
        modules.concat(),
        www.display()
    );
    format!(
        "apache2 -DFOREGROUND -d {} -f {}",
        home.display(),
        sandbox.write("apache.conf", settings).display()
    )
}

/// Gives its command line.
fn proftpd(sandbox: &Sandbox, port: u16, extra: &str) -> String {
    let (home, (first, last)) = (sandbox.path("").display().to_string(), DATA_PORTS.into_inner());
    let settings = format!(
        "DefaultAddress 127.0.0.1\nSocketBindTight on\nPort {port}\nPassivePorts {first} {last}\nUseIPv6 off\nUseReverseDNS off\n\
         PidFile {home}proftpd.pid\nScoreboardFile off\nWtmpLog off\nTransferLog none\nSystemLog none\nDelayEngine off\nDelayTable none\n\
         ControlsEngine off\nAuthPAM off\nUser nobody\nGroup nogroup\n<Anonymous {home}www>\nUser nobody\nGroup nogroup\n\
         UserAlias anonymous nobody\nRequireValidShell off\nUseFtpUsers off\nAllowOverwrite on\n{extra}\n</Anonymous>\n"
    );
    format!(
        "{TOOLS}/ftp/usr/sbin/proftpd -n -c {}",
        sandbox.write("proftpd.conf", settings).display()
    )
}

/// Gives its command line. Its anonymous users may do little, so the sandbox gets a login.
fn pure_ftpd(sandbox: &Sandbox, host: &str, port: u16, extra: &str) -> String {
    let account = "ann:$(openssl passwd -6 word):65534:65534::$HOME/www/./::::::::::::";
    sandbox
        .sh(&format!(
            "echo \"{account}\" > users; {TOOLS}/ftp/usr/bin/pure-pw mkdb users.pdb -f users"
        ))
        .succeeds();
    sandbox.write(".netrc", format!("machine {host} login ann password word"));
    let (first, last) = DATA_PORTS.into_inner();
    format!(
        "{TOOLS}/ftp/usr/sbin/pure-ftpd -H -f none -g $HOME/pure.pid -l puredb:$HOME/users.pdb -S 127.0.0.1,{port} -p {first}:{last} {extra}"
    )
}

/// For a server that listens on all addresses: this thread and all that it starts get a network of their own.
fn own_network(sandbox: &Sandbox) {
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNET)
        .expect("this server's tests need root");
    sandbox.sh("ip link set lo up").succeeds();
}

/// Gives its command line. `ssh` finds the sandbox's keys and configuration, which also names the
/// server `lab` through the relay, and `direct` without it.
fn sshd(sandbox: &mut Sandbox, host: &str, port: u16, extra: &str) -> String {
    let (folder, user) = (sandbox.path(".ssh").display().to_string(), sandbox.sh("id -un").word());
    let keys = format!(
        "mkdir -p /run/sshd; mkdir -p .ssh && cd .ssh && for key in host id_ed25519; do [ -e $key ] || ssh-keygen -qt ed25519 -N '' -f $key; done
        echo \"[{host}]:{port},[127.0.0.1]:{port} $(cat host.pub)\" >> known_hosts"
    );
    sandbox.sh(&keys).succeeds();
    let server = format!(
        "{extra}\nListenAddress 127.0.0.1:{port}\nHostKey {folder}/host\nAuthorizedKeysFile {folder}/id_ed25519.pub\nPidFile none\n\
         StrictModes no\nUsePAM no\n{}",
        if extra.contains("Subsystem") { "" } else { "Subsystem sftp internal-sftp\n" }
    );
    let client = format!(
        "Host lab\nHostName {host}\nPort {port}\nHost direct\nHostName 127.0.0.1\nPort {port}\n\
         Host *\nIdentityFile {folder}/id_ed25519\nUserKnownHostsFile {folder}/known_hosts\nUpdateHostKeys no\n"
    );
    sandbox.write(".ssh/config", client);
    sandbox.write_program("bin/ssh", &format!("exec /usr/bin/ssh -F {folder}/config \"$@\""));
    sandbox.add_to_path(&sandbox.path("bin"));
    sandbox.set("USER", user);
    format!("/usr/sbin/sshd -D -e -f {}", sandbox.write(".ssh/sshd_config", server).display())
}
