"""From a criterion and a space of sets to the winner: inside a study, or spread over devices."""
