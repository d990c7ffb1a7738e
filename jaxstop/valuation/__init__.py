"""Value a policy: the lower bound, the dual bound and the Greeks."""
