//! The `baton` command.

/// The system's allocator spends more time on the many short-lived blocks of a request.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    baton::main()
}
