//! Finds an installed SPDK, and generates the bindings to it.

#[cfg(not(feature = "spdk"))]
fn main() {}

#[cfg(feature = "spdk")]
fn main() {
    use std::collections::BTreeSet;

    const PACKAGES: [&str; 3] = ["spdk_event", "spdk_env_dpdk", "spdk_syslibs"];
    // An SPDK with OCF does not install the library that its OCF module needs. That breaks the packages of
    // all modules, so we find them as files, and leave that one out.
    const MODULES: [&str; 6] =
        ["spdk_bdev", "spdk_nvmf", "spdk_sock_", "spdk_keyring_", "spdk_event_nvmf", "spdk_env_dpdk_rpc"];
    const HEADERS: [&str; 6] = ["bdev_module", "env", "event", "log", "nvmf", "version"];

    let (mut includes, mut folders, mut names) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
    for package in PACKAGES {
        let library = pkg_config::Config::new().cargo_metadata(false).env_metadata(true).probe(package).unwrap_or_else(|error| {
            panic!("the feature `spdk` needs SPDK v26.05, with shared libraries, where pkg-config finds it: {error}")
        });
        includes.extend(library.include_paths.iter().map(|path| format!("-I{}", path.display())));
        names.extend(library.libs);
        folders.extend(library.link_paths);
    }
    for file in folders.iter().flat_map(std::fs::read_dir).flatten().flatten().map(|entry| entry.file_name())
    {
        let name = file.to_str().and_then(|file| file.strip_prefix("lib")?.strip_suffix(".so"));
        names.extend(
            name.filter(|name| MODULES.iter().any(|module| name.starts_with(module))).map(String::from),
        );
    }
    names.remove("spdk_bdev_ocf");
    let folders = folders.iter().map(|path| format!("-L{0} -Wl,-rpath,{0}", path.display()));
    let link: Vec<_> = folders.chain(names.iter().map(|name| format!("-l{name}"))).collect();
    // SPDK's modules register themselves when loaded, so none may be dropped for lack of a reference. Cargo
    // passes no such flag on to a dependent binary, which therefore reads this in its own build script.
    let link = format!("-Wl,--push-state,--no-as-needed {} -Wl,--pop-state", link.join(" "));
    println!("cargo::metadata=link_args={link}");
    link.split(' ').for_each(|argument| println!("cargo::rustc-link-arg={argument}"));

    let bindings = bindgen::builder()
        .header_contents("tierline.h", &HEADERS.map(|header| format!("#include <spdk/{header}.h>\n")).concat())
        .clang_args(includes)
        .allowlist_function("spdk_(app|bdev|cpuset|io_device|poller|thread)_.*|spdk_(get_thread|get_io_channel|put_io_channel)")
        .allowlist_function("spdk_(zmalloc|free)|spdk_nvmf_(get_first_tgt|tgt_(pause|resume)_polling)|calloc|vsnprintf")
        .allowlist_function("spdk_nvmf_(ns_get_bdev|set_custom_ns_reservation_ops)|spdk_uuid_fmt_lower")
        .allowlist_type("spdk_thread_poller_rc|spdk_nvme_(status_code_type|generic_command_status_code|media_error_status_code)")
        .allowlist_var("SPDK_VERSION_(MAJOR|MINOR)|SPDK_MALLOC_DMA|SPDK_ENV_NUMA_ID_ANY")
        .opaque_type("spdk_nvme_(cmd|cpl|ctrlr_data|ns_data)|spdk_bdev_nvme_ctratt")
        .prepend_enum_name(false)
        .generate_comments(false)
        .derive_debug(false)
        .derive_default(true)
        .parse_callbacks(Box::new(bindgen::CargoCallbacks::new().rerun_on_header_files(false)))
        .generate()
        .expect("SPDK's headers parse; this needs libclang");
    let folder = std::path::PathBuf::from(std::env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    bindings.write_to_file(folder.join("spdk.rs")).expect("the bindings can be written");
}
