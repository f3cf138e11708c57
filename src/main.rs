//! The `baton` command.

/// An envelope makes a few hundred small allocations, on which the C library's allocator spends a tenth of the CPU.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    baton::main()
}
