# Chosen from the range and size of the data.
families: null
period: null
