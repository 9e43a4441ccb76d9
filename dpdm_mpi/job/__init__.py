"""One job from its request to its stored result: the session, the choice of method and the summary."""
