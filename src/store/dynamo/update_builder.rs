//! Builds an update expression whose attributes are known only at run time.

use aws_sdk_dynamodb::types::AttributeValue;

use super::item::{ItemKey, number};
use super::write::Write;

/// An update's clauses, with a placeholder for each name and value.
#[derive(Default)]
pub struct UpdateBuilder {
    set: Vec<String>,
    add: Vec<String>,
    remove: Vec<String>,
    conditions: Vec<String>,
    names: Vec<String>,
    values: Vec<AttributeValue>,
}

impl UpdateBuilder {
    pub fn name(&mut self, attribute: impl ToString) -> String {
        self.names.push(attribute.to_string());
        format!("#n{}", self.names.len())
    }

    pub fn value(&mut self, value: AttributeValue) -> String {
        self.values.push(value);
        format!(":v{}", self.values.len())
    }

    pub fn set(&mut self, attribute: impl ToString, value: AttributeValue) {
        let clause = format!("{} = {}", self.name(attribute), self.value(value));
        self.set.push(clause);
    }

    pub fn remove(&mut self, attribute: impl ToString) {
        let name = self.name(attribute);
        self.remove.push(name);
    }

    /// `ceiling` is the highest value that the attribute may have before the addition.
    pub fn add(
        &mut self,
        attribute: impl ToString,
        amount: impl Into<i128>,
        ceiling: Option<i128>,
    ) {
        let (name, amount) = (self.name(attribute), self.value(number(amount.into())));
        self.add.push(format!("{name} {amount}"));
        if let Some(ceiling) = ceiling {
            let ceiling = self.value(number(ceiling));
            self.conditions.push(format!("(attribute_not_exists({name}) OR {name} <= {ceiling})"));
        }
    }

    /// Fails the update if the attribute would fall below zero.
    pub fn subtract(&mut self, attribute: impl ToString, amount: i128) {
        let (name, less, least) =
            (self.name(attribute), self.value(number(-amount)), self.value(number(amount)));
        self.add.push(format!("{name} {less}"));
        self.conditions.push(format!("{name} >= {least}"));
    }

    pub fn require(&mut self, condition: String) {
        self.conditions.push(condition);
    }

    pub fn into_write(self, item_key: ItemKey) -> Write {
        let clauses = [("SET", self.set), ("ADD", self.add), ("REMOVE", self.remove)];
        let clauses = clauses.iter().filter(|(_, actions)| !actions.is_empty());
        let update: Vec<String> =
            clauses.map(|(verb, actions)| format!("{verb} {}", actions.join(", "))).collect();
        let mut write = Write::update(item_key, &update.join(" "), &self.conditions.join(" AND "));
        for (name, number) in self.names.iter().zip(1..) {
            write = write.name(&format!("#n{number}"), name);
        }
        for (value, number) in self.values.into_iter().zip(1..) {
            write = write.value(&format!(":v{number}"), value);
        }
        write
    }
}
