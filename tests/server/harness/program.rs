//! A command that runs beside a server, such as a relay or a tunnel.

use std::fs::File;
use std::process::{Child, Command, ExitStatus};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use super::eventually;

pub(crate) struct Program {
    child: Child,
    output: NamedTempFile,
}

impl Program {
    pub(crate) fn start(mut command: Command) -> Self {
        let output = NamedTempFile::new().unwrap();
        let file = || File::options().append(true).open(&output).unwrap();
        Self { child: command.stdout(file()).stderr(file()).spawn().unwrap(), output }
    }

    /// All that it has printed, on either stream.
    pub(crate) fn output(&self) -> String {
        std::fs::read_to_string(&self.output).unwrap()
    }

    /// Waits for it to print `text`, and gives the word that follows.
    #[track_caller]
    pub(crate) fn says(&self, text: &str) -> String {
        let rest = || Some(self.output().split_once(text)?.1.split_once('\n')?.0.to_owned());
        eventually(|| rest().is_some());
        rest().unwrap().split_whitespace().next().unwrap_or_default().trim_end_matches(',').to_owned()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub(crate) fn wait(&mut self) -> ExitStatus {
        eventually(|| self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        // It may have ended already.
        let _ = self.child.kill().and_then(|()| self.child.wait());
        if std::thread::panicking() {
            eprintln!("a program's output:\n{}", self.output());
        } else {
            assert!(!self.output().contains("panicked"), "{}", self.output());
        }
    }
}
