fn main() -> std::process::ExitCode {
    hitgate::main()
}
