//! Links the binaries and tests against SPDK in the way that the bindings ask for, if they are in use.

fn main() {
    println!("cargo::rerun-if-env-changed=DEP_SPDK_LINK_ARGS");
    for argument in std::env::var("DEP_SPDK_LINK_ARGS").unwrap_or_default().split_whitespace() {
        println!("cargo::rustc-link-arg={argument}");
    }
}
