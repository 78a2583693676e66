//! A model's price, and what a call costs at that price.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::amount::Amount;
use crate::domain::id::GroupId;
use crate::domain::json::{Field, InvalidInput, Object};
use crate::domain::text::MAX_TEXT_LENGTH;
use crate::domain::usage::TokenUsage;

const MAX_PRICES: usize = 200;
const MILLION: i128 = 1_000_000;

/// The price of one model. It needs both token prices, or `per_request`, or all three.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Price {
    #[schema(min_length = 1, max_length = 255)]
    pub slug: String,
    #[serde(flatten)]
    pub unit_prices: UnitPrices,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct UnitPrices {
    /// For a million input tokens that are neither read from the cache nor written to it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub input_per_million: Option<Amount>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub output_per_million: Option<Amount>,
    /// Defaults to the input price.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cached_input_per_million: Option<Amount>,
    /// Defaults to the input price.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cache_write_per_million: Option<Amount>,
    /// Added to every call that is served.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub per_request: Option<Amount>,
}

/// The nearest price of a slug, and the group that declares it.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct EffectivePrice {
    #[serde(flatten)]
    pub price: Price,
    pub source_group: GroupId,
}

/// What a gateway knows of a call's size before it is served.
#[derive(Clone, Copy, Debug, Default, Serialize, ToSchema)]
pub struct CallSize {
    /// Tokens to reserve under token limits. A report to `/v1/gateway/usage` settles them. A budget
    /// holds any that the other two fields do not cover at the model's highest price.
    #[schema(default = 0)]
    pub tokens: Option<u64>,
    /// The estimated prompt, whose cost a budget must cover.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub input_tokens: Option<u64>,
    /// The most output that the call can produce, whose cost a budget holds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_output_tokens: Option<u64>,
}

/// The range of a call's cost, as far as it is known at admission.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CostEstimate {
    /// What a budget must have left to admit the call. It is zero only for a free model.
    pub required: Amount,
    /// The most that it can cost.
    pub maximum: Amount,
}

impl CallSize {
    /// Whether the gateway sent any token field, and so will report the call.
    pub fn is_stated(self) -> bool {
        self.tokens.or(self.input_tokens).or(self.max_output_tokens).is_some()
    }
}

impl Price {
    pub fn parse_list(field: Field) -> Result<Vec<Self>, InvalidInput> {
        let elements = field.array()?;
        if elements.len() > MAX_PRICES {
            return Err(InvalidInput(format!("prices may contain at most {MAX_PRICES} prices")));
        }
        let mut prices: Vec<Self> = Vec::new();
        for element in elements {
            let (path, mut fields) = (element.path().to_owned(), element.object()?);
            let slug = fields.field("slug").text(1..=MAX_TEXT_LENGTH)?;
            if prices.iter().any(|earlier| earlier.slug == slug) {
                return Err(InvalidInput(format!("{path}.slug repeats an earlier slug")));
            }
            prices.push(Self { slug, unit_prices: UnitPrices::parse(&path, fields)? });
        }
        Ok(prices)
    }
}

impl UnitPrices {
    fn parse(path: &str, mut fields: Object) -> Result<Self, InvalidInput> {
        let mut amount = |name| fields.field(name).optional(Amount::parse_non_negative);
        let prices = Self {
            input_per_million: amount("input_per_million")?,
            output_per_million: amount("output_per_million")?,
            cached_input_per_million: amount("cached_input_per_million")?,
            cache_write_per_million: amount("cache_write_per_million")?,
            per_request: amount("per_request")?,
        };
        let has_token_prices = prices.input_per_million.and(prices.output_per_million).is_some();
        let is_per_request_only = prices.per_request.is_some()
            && prices == Self { per_request: prices.per_request, ..Self::default() };
        // Ignoring a misspelt price, as other unknown fields are ignored, would make tokens free.
        let problem = if fields.has_unknown_fields() {
            "has an unknown field. Its fields are slug, input_per_million, output_per_million, \
             cached_input_per_million, cache_write_per_million and per_request"
        } else if !has_token_prices && !is_per_request_only {
            "must have both input_per_million and output_per_million, or only per_request"
        } else {
            return Ok(prices);
        };
        Err(InvalidInput(format!("{path} {problem}")))
    }

    /// The prices of a million input, cached, cache-write and output tokens, with defaults applied.
    fn per_million(&self) -> [Amount; 4] {
        let input = self.input_per_million;
        let (cached, written) = (self.cached_input_per_million, self.cache_write_per_million);
        [input, cached.or(input), written.or(input), self.output_per_million]
            .map(Option::unwrap_or_default)
    }

    /// The cost of one served call.
    pub fn cost(&self, usage: TokenUsage) -> Amount {
        let TokenUsage { cached, cache_write, output, .. } = usage;
        let uncached = usage.input.saturating_sub(cached).saturating_sub(cache_write);
        self.total([uncached, cached, cache_write, output].into_iter().zip(self.per_million()))
    }

    pub fn estimate(&self, size: CallSize) -> CostEstimate {
        let [input_price, cached_price, write_price, output_price] = self.per_million();
        let highest_input_price = input_price.max(cached_price).max(write_price);
        let highest_price = highest_input_price.max(output_price);
        let (input, output) = (size.input_tokens.unwrap_or(0), size.max_output_tokens.unwrap_or(0));
        let other = size.tokens.unwrap_or(0).saturating_sub(input).saturating_sub(output);

        let is_free = highest_price.max(self.per_request.unwrap_or_default()) == Amount::ZERO;
        let least = if is_free { Amount::ZERO } else { Amount::NANO };
        CostEstimate {
            required: self.total([(input, input_price)]).max(least),
            maximum: self.total([
                (input, highest_input_price),
                (output, output_price),
                (other, highest_price),
            ]),
        }
    }

    /// Sums tokens times their price per million, rounds half up once, and adds `per_request`.
    fn total(&self, parts: impl IntoIterator<Item = (u64, Amount)>) -> Amount {
        // The full product can overflow 128 bits, so each price is divided by a million first, and
        // the remainders are summed separately.
        let (mut whole, mut remainders) = (Amount::ZERO, 0);
        for (tokens, price) in parts {
            let tokens = i128::from(tokens);
            whole += Amount::from_nanos(tokens.saturating_mul(price.nanos() / MILLION));
            remainders += tokens * (price.nanos() % MILLION);
        }
        let rounded = Amount::from_nanos((remainders + MILLION / 2) / MILLION);
        whole + rounded + self.per_request.unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::super::amount::amount;
    use super::*;

    fn prices(mut fields: Value) -> Result<UnitPrices, InvalidInput> {
        fields["slug"] = json!("lab/model");
        Ok(Price::parse_list(Field::new("prices", json!([fields])))?[0].unit_prices)
    }

    fn token_prices(input: &str, output: &str) -> UnitPrices {
        prices(json!({"input_per_million": input, "output_per_million": output})).unwrap()
    }

    fn usage([input, cached, cache_write, output]: [u64; 4]) -> TokenUsage {
        TokenUsage { input, cached, cache_write, output, estimated: false }
    }

    #[test]
    fn each_token_is_charged_once_and_cache_prices_default_to_the_input_price() {
        let (plain, call) = (token_prices("0.5", "1.5"), usage([1000, 600, 100, 200]));
        assert_eq!(plain.cost(call), amount("0.0008"));
        let full = UnitPrices {
            cached_input_per_million: Some(amount("0.05")),
            cache_write_per_million: Some(amount("0.625")),
            per_request: Some(amount("0.01")),
            ..plain
        };
        assert_eq!(full.cost(call), amount("0.0105425"));
    }

    #[test]
    fn the_cost_is_rounded_half_up_once() {
        let prices = token_prices("0.00025", "0.00025");
        for (input, output, nanos) in [(1, 0, 0), (1, 1, 1), (2, 2, 1), (5, 0, 1), (3, 3, 2)] {
            assert_eq!(prices.cost(usage([input, 0, 0, output])).nanos(), nanos);
        }
    }

    #[test]
    fn the_largest_price_and_usage_do_not_overflow() {
        let prices = token_prices("999999999999.999999999", "0");
        let expected = amount("18446744073709551614981553.255926290");
        assert_eq!(prices.cost(usage([u64::MAX, 0, 0, 0])), expected);
    }

    #[test]
    fn an_estimate_requires_the_input_and_covers_the_dearest_outcome() {
        let prices = UnitPrices {
            cache_write_per_million: Some(amount("2000000")),
            ..token_prices("1000000", "5000000")
        };
        let cases = [
            ((Some(15), Some(10), Some(100)), "10", "520"),
            ((Some(15), None, None), "0.000000001", "75"),
            ((Some(15), Some(10), None), "10", "45"),
            ((None, None, None), "0.000000001", "0"),
        ];
        for ((tokens, input_tokens, max_output_tokens), required, maximum) in cases {
            let size = CallSize { tokens, input_tokens, max_output_tokens };
            let expected = CostEstimate { required: amount(required), maximum: amount(maximum) };
            assert_eq!(prices.estimate(size), expected, "{size:?}");
        }
    }

    #[test]
    fn a_price_that_could_leave_tokens_free_by_mistake_is_rejected() {
        let cases = [
            (json!({}), "must have both"),
            (json!({"input_per_million": 1}), "must have both"),
            (json!({"output_per_million": 1, "per_request": 1}), "must have both"),
            (json!({"cached_input_per_million": 1, "per_request": 1}), "must have both"),
            (json!({"input_cost_per_token": 1, "per_request": 0}), "unknown field"),
            (json!({"per_request": "-1"}), "prices[0].per_request must be"),
        ];
        for (fields, expected) in cases {
            let InvalidInput(message) = prices(fields).unwrap_err();
            assert!(message.contains(expected), "{message}");
        }
    }
}
