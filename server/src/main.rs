#![forbid(unsafe_code)]

fn main() -> std::process::ExitCode {
    tierline::cli::main()
}
