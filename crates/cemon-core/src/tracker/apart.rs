//! Why two rules are not one flow.

/// Why a flow's last rule is not joined to a further one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "`meaning` says what each means")]
pub enum Apart {
    NotTried,
    Leaves,
    Stops,
    Copies,
    Group,
    Metered,
    UnknownAction,
    UnknownActionNearby,
    NoRule,
    Splits,
    Merges,
    Unproven,
    Loop,
    HiddenFields,
    TooIntricate,
}

impl Apart {
    /// Its name in the API.
    pub fn name(self) -> &'static str {
        self.words().0
    }

    /// What it says of the rule, as the second half of a sentence.
    pub fn meaning(self) -> &'static str {
        self.words().1
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::NotTried => ("not_tried", "in controller mode, rules of other programs are not joined"),
            Self::Leaves => ("leaves", "it sends to a port with no known link"),
            Self::Stops => ("stops", "it drops its packets, or hands them to the controller or the switch itself"),
            Self::Copies => ("copies", "it floods, or sends to several places"),
            Self::Group => ("group", "it sends to a group"),
            Self::Metered => ("metered", "its meter may drop packets"),
            Self::UnknownAction => ("unknown_action", "it has an action that CeMon cannot follow"),
            Self::UnknownActionNearby => {
                ("unknown_action_nearby", "a rule that CeMon cannot follow may send other packets to the next rule")
            }
            Self::NoRule => ("no_rule", "no known rule takes its packets next"),
            Self::Splits => ("splits", "its packets may not all reach the same next rule"),
            Self::Merges => ("merges", "the next rule may count other packets too"),
            Self::Unproven => {
                ("unproven", "it has yet to count a packet, so its source may enter the network further on")
            }
            Self::Loop => ("loop", "the next rule is already on its path"),
            Self::HiddenFields => {
                ("hidden_fields", "OpenFlow 1.0 hides match fields of rules on its switch or the next")
            }
            Self::TooIntricate => ("too_intricate", "too many rules overlap it"),
        }
    }
}
