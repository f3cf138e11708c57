//! The `baton` command.

mod allocator;

#[global_allocator]
static ALLOCATOR: allocator::Recycler = allocator::Recycler;

fn main() -> std::process::ExitCode {
    baton::main()
}
