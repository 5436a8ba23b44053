"""From a criterion and a space of sets to the winner: a search finds finalists, and the judge picks one."""
