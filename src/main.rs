//! The `coldfork` command.

fn main() -> std::process::ExitCode {
    coldfork::cli::main(std::env::args_os().collect(), None).into()
}
