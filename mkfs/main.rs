//! Makes a stratafs filesystem.

fn main() -> std::process::ExitCode {
    stratafs::cli::mkfs::main()
}
