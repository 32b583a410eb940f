//! `serve --demo`: a pool on sparse files, with an exported volume.

use std::fs::File;
use std::sync::Arc;
use tierline_control::commands::{exports, pools, volumes};

use anyhow::{Context, Result};

use tierline_api_types::{CreateExport, CreatePool, CreateVolume};
use tierline_control::manager::Manager;
use tierline_control::run::Run;

const POOL: &str = "demo";
const VOLUME: &str = "vol";

/// Creates whatever an earlier run has not, and prints how to use it.
pub async fn set_up(manager: &Arc<Manager>) -> Result<()> {
    let folder = &manager.state_dir.path;
    let status = tierline_control::status::status(manager).await?;
    if !status.pools.iter().any(|pool| pool.name == POOL) {
        let file = |name: &str, size: u64| {
            let path = folder.join(name);
            let file = File::options().write(true).create(true).truncate(false).open(&path);
            file.and_then(|file| if file.metadata()?.len() == 0 { file.set_len(size) } else { Ok(()) })
                .with_context(|| format!("cannot create {}", path.display()))
                .map(|()| path.display().to_string())
        };
        let (hdd, cache) =
            (format!("hdd-model:{}", file("demo-hdd.img", 64 << 30)?), file("demo-ssd.img", 1 << 30)?);
        let request =
            CreatePool { name: POOL.into(), hdd: vec![hdd], cache: vec![cache], ..CreatePool::default() };
        pools::create_pool(manager, Run::Real, request)
            .await
            .with_context(|| format!("to start the demo afresh, delete {}", folder.display()))?;
    }
    if !status.volumes.iter().any(|volume| (&*volume.pool, &*volume.name) == (POOL, VOLUME)) {
        volumes::create_volume(
            manager,
            Run::Real,
            POOL.into(),
            CreateVolume { name: VOLUME.into(), size_bytes: 40 << 30, ..CreateVolume::default() },
        )
        .await?;
    }
    let volume = format!("{POOL}/{VOLUME}");
    let export = match status
        .exports
        .into_iter()
        .find(|export| export.volumes.iter().any(|exported| exported.volume == volume))
    {
        Some(export) => export,
        None => {
            exports::create_export(
                manager,
                Run::Real,
                CreateExport { volumes: vec![volume], any_host: true, ..CreateExport::default() },
            )
            .await?
        }
    };

    let program = quoted(&std::env::args().next().unwrap_or_else(|| "tierline".into()));
    let (http, folder, mut usage) = (manager.info.http, quoted(&folder.display().to_string()), String::new());
    if let Some((iscsi, iqn)) = manager.info.iscsi.first().zip(export.iqn) {
        usage += &format!("Over iSCSI:  sudo iscsiadm -m node -p {iscsi} -T {iqn} -o new --login\n");
    }
    if let Some((nvme, nqn)) = manager.info.nvme.first().zip(export.nqn) {
        let (ip, port) = (nvme.ip(), nvme.port());
        usage += &format!(
            "\
Over NVMe:   sudo modprobe nvme-tcp && sudo nvme connect -t tcp -a {ip} -s {port} -n {nqn}
Load it:     {program} bench --nvme {nvme} --nqn {nqn} --span 32MiB --prefill --seconds 60
             (this overwrites the start of the volume)
"
        );
    }
    let build = if cfg!(debug_assertions) {
        "\nThis build is not optimised; for that, use `make run PROFILE=release`."
    } else {
        ""
    };
    println!(
        "
Serving a 40 GiB demo volume. Its devices are sparse files in {folder},
and its HDD is a model of a 7,200 rpm disk, so the speeds are not those of real hardware.{build}

{usage}Watch it:    {program} --state-dir {folder} stats show -p hybrid_aggr -i 2
Dashboard:   {program} --state-dir {folder} dashboard
             (this prints a link to http://{http} that signs you in)

Ctrl-C stops it, and its data stays for the next run."
    );
    Ok(())
}

/// As one word of a shell command.
fn quoted(text: &str) -> String {
    let is_plain = text.chars().all(|letter| letter.is_alphanumeric() || "/._-".contains(letter));
    if is_plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
