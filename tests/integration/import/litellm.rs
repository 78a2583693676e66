//! Imports LiteLLM exports into a parent group that has the priced models `small`, `big` and `new`.

use crate::support::*;

pub const ALL_FLAGS: &str = "--create-groups --with-limits --with-budgets";

const COLUMNS: &str = "token blocked expires models spend max_budget budget_duration budget_reset_at \
    budget_id user_id team_id team_blocked team_alias team_models team_spend team_max_budget \
    team_budget_duration team_budget_reset_at user_models user_spend user_max_budget \
    user_budget_duration tier_max_budget tier_budget_duration";

/// Builds a CSV export. Each row is a key's number, and its cells as `column=value`.
pub fn export(rows: &[(usize, &str)]) -> String {
    let line = |&(number, cells): &(usize, &str)| {
        let cells = format!("token={} {cells}", digest("sha256", &key(number)));
        let cells: Vec<_> = cells.split(' ').filter_map(|cell| cell.split_once('=')).collect();
        assert!(cells.iter().all(|(name, _)| COLUMNS.split(' ').any(|column| column == *name)));
        let cell = |column| {
            let value = cells.iter().find(|(name, _)| *name == column).map_or("", |cell| cell.1);
            format!("\"{value}\"")
        };
        Vec::from_iter(COLUMNS.split(' ').map(cell)).join(",") + "\n"
    };
    format!("{}\n{}", COLUMNS.replace(' ', ","), String::from_iter(rows.iter().map(line)))
}

pub struct Migration {
    pub dev: DevServer,
}

impl Migration {
    pub fn start() -> Self {
        let migration = Self { dev: DevServer::start() };
        migration.run("group create parent --model small --model big --model new");
        migration.run("price set small big new --customer parent --input 1 --output 1");
        migration
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> Value {
        self.dev.shell.run(&format!("{line} --json")).ok()
    }

    pub fn import_with(shell: &Shell, flags: &str, file: &str) -> CommandOutput {
        let line = format!("import - --from litellm --customer parent --json {flags}");
        shell.run_with_stdin(line.trim(), file)
    }

    pub fn import(&self, flags: &str, rows: &[(usize, &str)]) -> CommandOutput {
        Self::import_with(&self.dev.shell, flags, &export(rows))
    }

    pub fn key(&self, command: &str, number: usize) -> Value {
        self.dev.shell.run_with_stdin(&format!("key {command} --json"), key(number)).json()
    }

    pub fn verdict(&self, number: usize, model: &str) -> String {
        text(&self.key(&format!("verify --model {model}"), number)["code"])
    }

    /// The budgets on a key, nearest first, such as `TOTAL 4 of 10`.
    pub fn remaining(&self, number: usize) -> Vec<String> {
        let describe = |balance: &Value| {
            let [unit, left, amount] =
                ["unit", "remaining", "amount"].map(|name| text(&balance[name]));
            format!("{unit} {left} of {amount}")
        };
        self.key("status", number)["budgets"].as_array().unwrap().iter().map(describe).collect()
    }
}
