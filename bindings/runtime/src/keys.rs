//! Hosts' secrets in SPDK's keyring. It reads each from a file, which is here only in memory.

use std::fs::{File, Permissions};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;

use rustix::fs::{MemfdFlags, memfd_create};
use serde_json::{Value, json};
use tierline_format::Error;
use tierline_policies::access::{Host, Secret};
use tierline_reactor::random;

use crate::rpc::Rpc;

#[derive(Default)]
pub struct Keys(Vec<(String, File)>);

impl Keys {
    /// Adds a host's secrets, and names them in the `parameters` of a call.
    pub async fn add(&mut self, rpc: &Rpc, host: &Host, parameters: &mut Value) -> Result<(), Error> {
        for (parameter, secret) in [("dhchap_key", &host.secret), ("dhchap_ctrlr_key", &host.target_secret)] {
            let Some(secret) = secret else { continue };
            let file = in_memory(secret).map_err(crate::failed)?;
            let name = format!("tierline-{:x}", u64::from_le_bytes(random::bytes()));
            let path = format!("/proc/self/fd/{}", file.as_raw_fd());
            rpc.call("keyring_file_add_key", json!({ "name": name, "path": path })).await?;
            parameters[parameter] = json!(name);
            self.0.push((name, file));
        }
        Ok(())
    }

    pub async fn remove(self, rpc: &Rpc) -> Result<(), Error> {
        for (name, _file) in self.0 {
            rpc.call("keyring_file_remove_key", json!({ "name": name })).await?;
        }
        Ok(())
    }
}

fn in_memory(secret: &Secret) -> std::io::Result<File> {
    let mut file = File::from(memfd_create("key", MemfdFlags::CLOEXEC)?);
    file.set_permissions(Permissions::from_mode(0o600))?;
    file.write_all(secret.reveal().as_bytes()).map(|()| file)
}
