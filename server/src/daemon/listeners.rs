//! The sockets that the daemon listens on.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;

use anyhow::{Context, Result};
use rustix::net::sockopt;
use tierline_system::state_dir::StateDir;
use tokio::net::{TcpListener, TcpSocket, UnixListener};

pub struct Listeners {
    /// All that the settings name.
    wanted: Vec<SocketAddr>,
    pub warnings: Vec<String>,
}

impl Listeners {
    pub fn new(wanted: impl IntoIterator<Item = SocketAddr>) -> Self {
        Self { wanted: wanted.into_iter().collect(), warnings: Vec::new() }
    }

    /// An address that the machine lacks, as when a port has no link, begins to work once it has it.
    pub fn listen(&mut self, address: SocketAddr, flag: &str) -> Result<TcpListener> {
        let listener = self.bind(address, false).or_else(|error| {
            if error.kind() != ErrorKind::AddrNotAvailable {
                return Err(error);
            }
            let ip = address.ip();
            self.warnings.push(format!(
                "the machine lacked the address {ip} of {flag} at the start; it serves once it is there"
            ));
            self.bind(address, true)
        });
        listener.with_context(|| format!("cannot listen on {address}; choose another address with {flag}"))
    }

    fn bind(&self, address: SocketAddr, is_absent: bool) -> std::io::Result<TcpListener> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        // Alone, `[::]` takes IPv4 too.
        let shares_port = |other: &SocketAddr| other.is_ipv4() && other.port() == address.port();
        if address.is_ipv6() && address.port() != 0 && self.wanted.iter().any(shares_port) {
            sockopt::set_ipv6_v6only(&socket, true)?;
        }
        // It is one option for both families.
        sockopt::set_ip_freebind(&socket, is_absent)?;
        socket.bind(address)?;
        socket.listen(1024)
    }
}

pub fn listen_for_control(state_dir: &StateDir) -> Result<UnixListener> {
    // We hold the directory's lock, so a socket there is a dead daemon's. Ours gets its name only once
    // nobody else may use it.
    let (path, draft) = (state_dir.socket_path(), state_dir.socket_path().with_extension("new"));
    let _ = std::fs::remove_file(&draft);
    let listener = UnixListener::bind(&draft).and_then(|listener| {
        std::fs::set_permissions(&draft, std::fs::Permissions::from_mode(0o600))?;
        std::fs::rename(&draft, path).map(|()| listener)
    });
    listener.with_context(|| format!("cannot make the control socket in {}", state_dir.path.display()))
}
