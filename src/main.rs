//! The `stratafs` command.

fn main() -> std::process::ExitCode {
    stratafs::cli::stratafs::main()
}
