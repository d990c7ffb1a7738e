"""All that the verbs choose for themselves: the method, the numbers of paths and the numeraire."""
