def exit_terms(*a): raise NotImplementedError
