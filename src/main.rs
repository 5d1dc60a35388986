//! The `axep` program.

// Records are many small strings. With the system's allocator those take a tenth of an import.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    axep::internal::main()
}
