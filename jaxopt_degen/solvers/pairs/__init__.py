"""Problems with complementary pairs, solved as a sequence of smooth ones."""
