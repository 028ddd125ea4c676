fn main() -> std::process::ExitCode {
    vhost_alua::main()
}
