//! The `axep` program.

fn main() -> std::process::ExitCode {
    axep::internal::main()
}
