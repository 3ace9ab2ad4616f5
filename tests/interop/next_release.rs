//! The server with one more command, for the test of rolling upgrades.

fn main() -> std::process::ExitCode {
    switchboard::cli::main()
}
