use std::process::ExitCode;

/// The system allocator keeps the gigabyte that verifying an aggregate can touch. This one gives it back.
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

fn main() -> ExitCode {
    metagate::run()
}
