"""Running any tasks, here or on HTCondor, so that they can be killed and resumed."""
