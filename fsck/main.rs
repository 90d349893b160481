//! `fsck-stratafs`: checks a volume.

fn main() -> std::process::ExitCode {
    stratafs::cli::fsck::main()
}
