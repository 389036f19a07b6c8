fn main() -> std::process::ExitCode {
    shardwright::main()
}
