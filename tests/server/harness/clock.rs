//! Runs one server with a wall clock that the test can step.

use std::os::unix::fs::FileExt;
use std::process::Command;

use super::Server;

impl Server {
    /// Starts the server with its clock this many seconds ahead.
    pub(crate) fn run_shifted(&mut self, secs: i64) {
        let library = self.home.path().join("shift_clock.so");
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/server/harness/shift_clock.c");
        let mut compile = Command::new("cc");
        assert!(
            compile
                .args(["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", source, "-o"])
                .arg(&library)
                .status()
                .unwrap()
                .success()
        );
        self.shift_clock(secs);
        let mut command = self.serve();
        command.env("LD_PRELOAD", library).env("CLOCK_SHIFT_FILE", self.home.path().join("shift"));
        self.run_command(command);
    }

    /// Sets how many seconds ahead the clock of [`Server::run_shifted`] is.
    pub(crate) fn shift_clock(&self, secs: i64) {
        let file = std::fs::File::options()
            .create(true)
            .write(true)
            .truncate(false)
            .open(self.home.path().join("shift"));
        file.unwrap().write_all_at(&secs.to_ne_bytes(), 0).unwrap();
        // A core reads the wall clock once a millisecond.
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
}
