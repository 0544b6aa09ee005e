"""The paper's estimators, which compare exposure conditions, and `adjusted`."""
