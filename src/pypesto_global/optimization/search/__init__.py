"""The global algorithms. They use numpy alone and know nothing of pyPESTO or processes."""
